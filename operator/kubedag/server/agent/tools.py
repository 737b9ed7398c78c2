"""The tools that a model can call.

Each calls the API's own routes, as the user and in one namespace. Such a call bypasses the route's
declared permission, so a tool requires the permissions itself.
"""

import asyncio
import difflib
import io
import json
import posixpath
import re
import tarfile
from typing import ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from kubedag.cluster.dags import StaleEditError
from kubedag.gitsync.pulling import bundle_file
from kubedag.resources.dag import DAG
from kubedag.server.agent import sandbox
from kubedag.server.http.errors import HttpError
from kubedag.server.routes import dags, logs, runs
from kubedag.server.routing.lookup import RunAttempt, find_attempt, find_dag_manifest
from kubedag.server.routing.registry import Call
from kubedag.store.index import RunFilter
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import digest, to_resource_name

MAX_RESULT_CHARS = 30_000

_MAX_LOG_CHARS = MAX_RESULT_CHARS // 2 - 20
"""A result must hold the ends of both stdout and stderr, with their headings."""
_LOG_LINES = 200
_LISTED_DAGS = 200
_LISTED_RUNS = 20
_LISTED_DAG_FIELDS = {"file_name", "dag", "suspended", "next_run", "recent", "errors"}
_VERSION_OF_NEW_DAG = "new"
_DAG_NAME_FIELD = Field(description="A DAG's name in this namespace.", max_length=300)


class Preview(NamedTuple):
    """What the user is asked to approve."""

    text: str
    version: str = ""
    """The version of the DAG that the text is based on. The approval holds only for that one."""


class CommandFailedError(Exception):
    """A command ended with an exit code other than 0. The message has its output."""


class Tool(BaseModel):
    """A subclass's fields are the tool's arguments, and its docstring is what the model reads."""

    model_config = ConfigDict(extra="forbid")
    permission: ClassVar[Permission]

    @property
    def audit_object(self) -> str:
        """What the audit log names as the object of the call."""
        raise NotImplementedError

    async def preview(self, call: Call) -> Preview | None:
        """Return what the user must approve, or None if the tool needs no approval."""
        return None

    async def execute(self, call: Call, approved_version: str) -> str:
        """Do the work, and return the text for the model."""
        raise NotImplementedError


class Read(Tool):
    """Reads the list of DAGs, a DAG's YAML, a file beside it (or their list, without `path`), its
    latest runs, one run with its steps, or the end of a step's log."""

    permission = Permission.READ_DAGS
    what: Literal["dags", "dag", "file", "runs", "run", "log"]
    dag: str = Field("", description="A DAG's name. For `dags`, a part of one.", max_length=300)
    path: str = Field(
        "", description="For `file`: its path from the DAG's folder.", max_length=1000
    )
    run: str = Field("latest", description="For `run` and `log`: the run's ID.", max_length=300)
    step: str = Field("", description="For `log`: the step's name.", max_length=2000)

    @property
    def audit_object(self) -> str:
        run_id = self.run if self.what in ("run", "log") else ""
        words = (self.what, self.dag, self.path, run_id, self.step)
        return " ".join(word for word in words if word)

    async def execute(self, call: Call, approved_version: str) -> str:
        match self.what:
            case "dags":
                return await self._list_dags(call)
            case "dag":
                details = await dags.get_dag(_call_for_dag(call, self.dag))
                return details.spec
            case "file":
                return await self._read_file(_call_for_dag(call, self.dag))
            case "runs":
                return await self._list_runs(call)
            case "run":
                _, attempt = await self._find_attempt(call)
                run = await runs.get_run(attempt)
                return run.dag_run_details.model_dump_json()
            case "log":
                return await self._read_log(call)

    async def _list_dags(self, call: Call) -> str:
        await call.require(Permission.LIST_DAGS)
        name_part = _local_dag_name(call, self.dag) if self.dag else ""
        page = await dags.list_dags(call, name_part, per_page=_LISTED_DAGS)
        return page.model_dump_json(
            include={"dags": {"__all__": _LISTED_DAG_FIELDS}, "pagination": {"total_records"}}
        )

    async def _list_runs(self, call: Call) -> str:
        await call.require(Permission.LIST_RUNS)
        run_filter = RunFilter(_local_dag_name(call, self.dag) if self.dag else None)
        page = await runs.list_runs(call, run_filter, limit=_LISTED_RUNS)
        return page.model_dump_json(include={"dag_runs"})

    async def _find_attempt(self, call: Call) -> tuple[Call, RunAttempt]:
        """Return the call that names the run and the step, and the run's last attempt."""
        await call.require(Permission.READ_RUNS)
        path_params = {"dagRunId": self.run}
        if self.step:
            path_params["stepName"] = self.step
        run_call = _call_for_dag(call, self.dag, **path_params)
        return run_call, await find_attempt(run_call)

    async def _read_log(self, call: Call) -> str:
        run_call, attempt = await self._find_attempt(call)
        streams: list[Literal["stdout", "stderr"]] = ["stdout"]
        if self.step:
            streams.append("stderr")
        sections = []
        for stream in streams:
            log = await logs.find_log(run_call, attempt, stream)
            page = await logs.get_log(log, tail=_LOG_LINES)
            sections.append(f"{stream}:\n{page.content[-_MAX_LOG_CHARS:]}")
        return "\n".join(sections)

    async def _read_file(self, call: Call) -> str:
        """Return an inline or a synced file, or without a path the list of them all."""
        if self.path.startswith("/") or ".." in self.path.split("/"):
            raise HttpError(403, f'"{self.path}" is outside the DAG\'s folder, and out of reach.')
        dag = DAG.for_cache(await find_dag_manifest(call))
        path = posixpath.normpath(self.path)
        inline_files = dag.spec.get("files") or {}
        if path in inline_files:
            return str(inline_files[path])
        synced_files = await _search_bundle(call, dag, path)
        if synced_files.text is not None:
            return synced_files.text
        if self.path:
            raise HttpError(404, f'The DAG has no file "{self.path}".')
        return json.dumps([*inline_files, *synced_files.paths])


class _Edit(NamedTuple):
    old_text: str
    new_text: str
    old_version: str


class Patch(Tool):
    """Creates or edits a DAG, once it is valid. Give the whole workflow as `yaml`. For a small
    edit, also give `replaces`: then `yaml` is only the text to put in its place."""

    permission = Permission.UPDATE_DAGS
    dag: str = _DAG_NAME_FIELD
    yaml: str = Field(max_length=200_000)
    replaces: str = Field("", description="A text that occurs exactly once in the DAG's YAML.")

    @property
    def audit_object(self) -> str:
        return self.dag

    async def preview(self, call: Call) -> Preview:
        call = _call_for_dag(call, self.dag)
        name = call.path_param("name")
        edit = await self._plan_edit(call)
        dag = call.backend.dags.get(call.namespace, name)
        await dags.validate_text(call, name, edit.new_text, dag)
        text = await asyncio.to_thread(_unified_diff, name, edit)
        if dag and dag.managed_by:
            text += f"@@ {dag.managed_by} manages this DAG, and will undo the edit.\n"
        return Preview(text or "No change.", edit.old_version)

    async def execute(self, call: Call, approved_version: str) -> str:
        call = _call_for_dag(call, self.dag)
        edit = await self._plan_edit(call)
        if approved_version and approved_version != edit.old_version:
            raise StaleEditError
        if edit.old_version == _VERSION_OF_NEW_DAG:
            await call.require(Permission.CREATE_DAGS)
            new_dag = dags.NewDAG(name=call.path_param("name"), spec=edit.new_text)
            saved = await dags.create_dag(call, new_dag)
        else:
            changed_dag = dags.ChangedDAG(spec=edit.new_text, version=edit.old_version)
            saved = await dags.update_dag(call, changed_dag)
        return "\n".join([f'Saved the DAG "{saved.name}".', *saved.warnings])

    async def _plan_edit(self, call: Call) -> _Edit:
        old_text = ""
        old_version = _VERSION_OF_NEW_DAG
        existing, _ = await call.backend.dags.read(call.namespace, call.path_param("name"))
        if existing:
            details = await dags.get_dag(call)
            old_text = details.spec
            old_version = details.version
        if not self.replaces:
            return _Edit(old_text, self.yaml, old_version)
        occurrences = old_text.count(self.replaces)
        if occurrences != 1:
            raise HttpError(400, f"`replaces` occurs {occurrences} times, and not once.")
        return _Edit(old_text, old_text.replace(self.replaces, self.yaml), old_version)


class StartRun(Tool):
    """Starts a run of a DAG, and answers with its ID at once."""

    permission = Permission.START_RUNS
    dag: str = _DAG_NAME_FIELD
    params: dict[str, str | int | float | bool] = Field(
        {}, description="Values for its parameters."
    )

    @property
    def audit_object(self) -> str:
        return self.dag

    async def preview(self, call: Call) -> Preview:
        manifest = await find_dag_manifest(_call_for_dag(call, self.dag))
        text = f"Start {manifest['metadata']['name']}"
        if self.params:
            text += f" with {json.dumps(self.params, ensure_ascii=False)}"
        return Preview(text)

    async def execute(self, call: Call, approved_version: str) -> str:
        run = await runs.start_run(_call_for_dag(call, self.dag), runs.NewRun(params=self.params))
        return f"Started the run {run.dag_run_id}."


class Bash(Tool):
    """Runs a command in a new pod with no network and no credentials, for up to 60 seconds. Its
    folder has a copy of each DAG as NAME.yaml, and `kubedag validate FILE` and `kubedag dry FILE`
    work. Nothing that it writes is kept."""

    permission = Permission.UPDATE_DAGS
    command: str = Field(min_length=1, max_length=50_000)

    @property
    def audit_object(self) -> str:
        # A command could hold a secret, so only its program and its digest are recorded.
        command_digest = f"sha256:{digest(self.command)[:16]}"
        program = re.match(r"[a-z]{1,20}(?=\s)", self.command)
        return f"{program[0]} {command_digest}" if program else command_digest

    async def preview(self, call: Call) -> Preview:
        return Preview(self.command)

    async def execute(self, call: Call, approved_version: str) -> str:
        exit_code, output = await sandbox.run_command(call.backend, call.namespace, self.command)
        if exit_code:
            raise CommandFailedError(f"{output}\nIt ended with exit code {exit_code}.".lstrip())
        return output or "It printed nothing."


TOOLS: dict[str, type[Tool]] = {"read": Read, "patch": Patch, "start_run": StartRun, "bash": Bash}


def audit_action(tool_name: str) -> str:
    """Return the audit log's action for a tool. A name that the model made up stays out of it."""
    return tool_name if tool_name in TOOLS else "unknown_tool"


def _call_for_dag(call: Call, dag: str, **path_params: str) -> Call:
    """Return a call for a DAG named as `NAME` or `NAMESPACE/NAME`. Refuse another namespace."""
    namespace, slash, name = dag.rpartition("/")
    if slash and namespace != call.namespace:
        raise HttpError(
            403, f'"{dag}" is outside the namespace "{call.namespace}", and out of reach.'
        )
    if not name:
        raise HttpError(400, "`dag` must name a DAG.")
    return call.with_path_params(name=to_resource_name(name), **path_params)


def _local_dag_name(call: Call, dag: str) -> str:
    return _call_for_dag(call, dag).path_param("name")


def _unified_diff(name: str, edit: _Edit) -> str:
    old_lines = edit.old_text.split("\n")
    new_lines = edit.new_text.split("\n")
    diff = difflib.unified_diff(old_lines, new_lines, name, name, lineterm="")
    return "".join(f"{line}\n" for line in diff)


class _BundleSearch(NamedTuple):
    paths: list[str]
    """All the files in the DAG's folder and below."""
    text: str | None
    """The beginning of the file that was asked for, if it is one of them."""


async def _search_bundle(call: Call, dag: DAG, path: str) -> _BundleSearch:
    synced = dag.synced
    # Whoever can edit the DAG can write this annotation, and its value becomes part of a key.
    if not synced or not re.fullmatch("[0-9a-f]{64}", synced.bundle):
        return _BundleSearch(paths=[], text=None)
    bundle = bundle_file(call.backend.objects, call.namespace, synced.bundle)
    archive = b"".join([part async for part in bundle.read()])
    return await asyncio.to_thread(_search_archive, archive, posixpath.dirname(synced.file), path)


def _search_archive(archive: bytes, folder: str, path: str) -> _BundleSearch:
    """Look for a file in a bundle. The archive is trusted, because the server packed it."""
    prefix = f"{folder}/" if folder else ""
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        members = {
            member.name.removeprefix(prefix): member
            for member in tar
            if member.isfile() and member.name.startswith(prefix)
        }
        file = tar.extractfile(members[path]) if path in members else None
        # One character too many makes the result say that it was cut off.
        text = file.read(MAX_RESULT_CHARS + 1).decode(errors="replace") if file else None
        return _BundleSearch(list(members), text)
