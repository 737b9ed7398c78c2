"""What a model can do. Each tool calls the API's own routes, as the user and in one namespace."""

import asyncio
import difflib
import io
import json
import posixpath
import re
import tarfile
from typing import ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from kubedag.cluster.dags import StaleEditError
from kubedag.gitsync.pulling import bundle_file
from kubedag.resources.audit import Outcome
from kubedag.resources.dag import DAG
from kubedag.server.agent import sandbox
from kubedag.server.audit.auditor import audit_result
from kubedag.server.http.errors import EXPECTED_ERRORS, HttpError, to_http_error
from kubedag.server.http.routing import Call
from kubedag.server.routes import dags, logs, runs
from kubedag.server.runs import lookup
from kubedag.store.conversations import Message
from kubedag.store.history import RunFilter
from kubedag.tenancy.permissions import Permission
from kubedag_runner.names import digest, resource_name

MAX_ANSWER = 30_000
_NEW = "new"
_NAME = Field(description="A DAG's name in this namespace.", max_length=300)


class Tool(BaseModel):
    """A subclass's fields are the tool's arguments, and its docstring is what the model reads."""

    model_config = ConfigDict(extra="forbid")
    needs: ClassVar[Permission]

    @property
    def subject(self) -> str:
        """For the audit log."""
        raise NotImplementedError

    async def preview(self, call: Call) -> tuple[str, str] | None:
        """What the user must approve, with the version that it rests on."""
        return None

    async def carry_out(self, call: Call, basis: str) -> str:
        raise NotImplementedError


def _about(call: Call, dag: str, **names: str) -> Call:
    namespace, slash, name = dag.rpartition("/")
    if slash and namespace != call.namespace:
        raise HttpError(
            403, f'"{dag}" is outside the namespace "{call.namespace}", and out of reach.'
        )
    if not name:
        raise HttpError(400, "`dag` must name a DAG.")
    return call.at(name=resource_name(name), **names)


class Read(Tool):
    """Reads the list of DAGs, a DAG's YAML, a file beside it (or their list, without `path`), its
    latest runs, one run with its steps, or the end of a step's log."""

    needs = Permission.READ_DAGS
    what: Literal["dags", "dag", "file", "runs", "run", "log"]
    dag: str = Field("", description="A DAG's name. For `dags`, a part of one.", max_length=300)
    path: str = Field(
        "", description="For `file`: its path from the DAG's folder.", max_length=1000
    )
    run: str = Field("latest", description="For `run` and `log`: the run's ID.", max_length=300)
    step: str = Field("", description="For `log`: the step's name.", max_length=2000)

    @property
    def subject(self) -> str:
        run = self.run if self.what in ("run", "log") else ""
        return " ".join(filter(None, (self.what, self.dag, self.path, run, self.step)))

    async def carry_out(self, call: Call, basis: str) -> str:
        if self.what == "dags":
            await call.require(Permission.LIST_DAGS)
            page = await dags.list_dags(
                call, self.dag and _about(call, self.dag).path("name"), per_page=200
            )
            shown = {"file_name", "dag", "suspended", "next_run", "recent", "errors"}
            return page.model_dump_json(
                include={"dags": {"__all__": shown}, "pagination": {"total_records"}}
            )
        if self.what == "dag":
            return (await dags.get_dag(_about(call, self.dag))).spec
        if self.what == "file":
            return await self._file(_about(call, self.dag))
        if self.what == "runs":
            await call.require(Permission.LIST_RUNS)
            wanted = RunFilter(_about(call, self.dag).path("name") if self.dag else None)
            return (await runs.list_runs(call, wanted, limit=20)).model_dump_json(
                include={"dag_runs"}
            )
        await call.require(Permission.READ_RUNS)
        call = _about(
            call, self.dag, dagRunId=self.run, **({"stepName": self.step} if self.step else {})
        )
        attempt = await lookup.attempt_of(call)
        if self.what == "run":
            return (await runs.get_run(attempt)).dag_run_details.model_dump_json()
        streams: list[Literal["stdout", "stderr"]] = ["stdout", "stderr"]
        pages = {
            s: await logs.get_log(await logs.chosen_log(call, attempt, s), tail=200)
            for s in streams[: 1 + bool(self.step)]
        }
        return "\n".join(
            f"{name}:\n{page.content[-MAX_ANSWER // 2 + 20 :]}" for name, page in pages.items()
        )

    async def _file(self, call: Call) -> str:
        if self.path.startswith("/") or ".." in self.path.split("/"):
            raise HttpError(403, f'"{self.path}" is outside the DAG\'s folder, and out of reach.')
        dag, path = DAG.for_cache(await dags.dag_manifest(call)), posixpath.normpath(self.path)
        inline = dag.spec.get("files") or {}
        if path in inline:
            return str(inline[path])
        names, synced = list(inline), dag.synced
        if synced and re.fullmatch("[0-9a-f]{64}", synced.bundle):
            parts = [
                part
                async for part in bundle_file(
                    call.backend.objects, call.namespace, synced.bundle
                ).read()
            ]
            listed, text = await asyncio.to_thread(
                _in_bundle, b"".join(parts), posixpath.dirname(synced.file), path
            )
            if text is not None:
                return text
            names += listed
        if self.path:
            raise HttpError(404, f'The DAG has no file "{self.path}".')
        return json.dumps(names)


def _in_bundle(archive: bytes, folder: str, path: str) -> tuple[list[str], str | None]:
    """The server packed it itself."""
    prefix = folder and f"{folder}/"
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        files = {
            m.name.removeprefix(prefix): m for m in tar if m.isfile() and m.name.startswith(prefix)
        }
        content = tar.extractfile(files[path]) if path in files else None
        return list(files), content.read(MAX_ANSWER + 1).decode(
            errors="replace"
        ) if content else None


class Patch(Tool):
    """Creates or edits a DAG, once it is valid. Give the whole workflow as `yaml`. For a small
    edit, also give `replaces`: then `yaml` is only the text to put in its place."""

    needs = Permission.UPDATE_DAGS
    dag: str = _NAME
    yaml: str = Field(max_length=200_000)
    replaces: str = Field("", description="A text that occurs exactly once in the DAG's YAML.")

    @property
    def subject(self) -> str:
        return self.dag

    async def _texts(self, call: Call) -> tuple[str, str, str]:
        """Before and after, and the version before."""
        exists = (await call.backend.dags.read(call.namespace, call.path("name")))[0]
        before = await dags.get_dag(call) if exists else None
        text = before.spec if before else ""
        if self.replaces and text.count(self.replaces) != 1:
            raise HttpError(
                400, f"`replaces` occurs {text.count(self.replaces)} times, and not once."
            )
        return (
            text,
            text.replace(self.replaces, self.yaml) if self.replaces else self.yaml,
            before.version if before else _NEW,
        )

    async def preview(self, call: Call) -> tuple[str, str]:
        before, after, version = await self._texts(call := _about(call, self.dag))
        dag = call.backend.dags.get(call.namespace, name := call.path("name"))
        await dags.checked(call, name, after, dag)
        lines = difflib.unified_diff(before.split("\n"), after.split("\n"), name, name, lineterm="")
        warning = (
            f"@@ {dag.managed_by} manages this DAG, and will undo the edit.\n"
            if dag and dag.managed_by
            else ""
        )
        return "".join(f"{line}\n" for line in lines) + warning or "No change.", version

    async def carry_out(self, call: Call, basis: str) -> str:
        _, text, version = await self._texts(call := _about(call, self.dag))
        if basis not in ("", version):
            raise StaleEditError
        if version == _NEW:
            await call.require(Permission.CREATE_DAGS)
            saved = await dags.create_dag(call, dags.NewDAG(name=call.path("name"), spec=text))
        else:
            saved = await dags.update_dag(call, dags.ChangedDAG(spec=text, version=version))
        return "\n".join([f'Saved the DAG "{saved.name}".', *saved.warnings])


class StartRun(Tool):
    """Starts a run of a DAG, and answers with its ID at once."""

    needs = Permission.START_RUNS
    dag: str = _NAME
    params: dict[str, str | int | float | bool] = Field(
        {}, description="Values for its parameters."
    )

    @property
    def subject(self) -> str:
        return self.dag

    async def preview(self, call: Call) -> tuple[str, str]:
        name = (await dags.dag_manifest(_about(call, self.dag)))["metadata"]["name"]
        return f"Start {name}" + (
            f" with {json.dumps(self.params, ensure_ascii=False)}" if self.params else ""
        ), ""

    async def carry_out(self, call: Call, basis: str) -> str:
        started = await runs.start_run(_about(call, self.dag), runs.NewRun(params=self.params))
        return f"Started the run {started.dag_run_id}."


class Bash(Tool):
    """Runs a command in a new pod with no network and no credentials, for up to 60 seconds. Its
    folder has a copy of each DAG as NAME.yaml, and `kubedag validate FILE` and `kubedag dry FILE`
    work. Nothing that it writes is kept."""

    needs = Permission.UPDATE_DAGS
    command: str = Field(min_length=1, max_length=50_000)

    @property
    def subject(self) -> str:
        program = re.match(r"[a-z]{1,20}(?=\s)|", self.command)
        return f"{program[0] if program else ''} sha256:{digest(self.command)[:16]}".strip()

    async def preview(self, call: Call) -> tuple[str, str]:
        return self.command, ""

    async def carry_out(self, call: Call, basis: str) -> str:
        code, output = await sandbox.run(call.backend, call.namespace, self.command)
        if code:
            raise _CommandFailed(f"{output}\nIt ended with exit code {code}.".lstrip())
        return output or "It printed nothing."


class _CommandFailed(Exception):
    pass


TOOLS: dict[str, type[Tool]] = {"read": Read, "patch": Patch, "start_run": StartRun, "bash": Bash}


async def use(call: Call, request: Message, *, is_approved: bool | None, **facts: str) -> Message:
    """The request with its outcome, or with its preview where it has yet to be approved.

    `facts` go into the audit log.
    """
    outcome: Outcome = "done"
    asked = None
    code, subject, text = "", "", "The user declined. Do not try it in another way."
    try:
        if request.tool not in TOOLS:
            raise HttpError(400, f'There is no tool "{request.tool[:50]}".')
        tool = TOOLS[request.tool].model_validate(request.arguments)
        subject = tool.subject
        if is_approved is False:
            outcome = "declined"
        else:
            await call.require(tool.needs)
            if not is_approved and (asked := await tool.preview(call)):
                return request.replace(preview=asked[0], basis=asked[1])
            text = await tool.carry_out(call, request.basis)
    except _CommandFailed as failure:
        outcome, text = "failed", str(failure)
    except EXPECTED_ERRORS as error:
        (outcome, code), text = audit_result(error), to_http_error(error).detail
    except BaseException:
        outcome = "failed"
        raise
    finally:
        if not asked:
            action = request.tool if request.tool in TOOLS else "unknown_tool"
            await call.audit(
                None, action=action, object=subject, outcome=outcome, code=code, **facts
            )
    cut = "\n[The rest is cut off.]" if text[MAX_ANSWER:] else ""
    return request.replace(
        outcome=outcome, text=(text[:MAX_ANSWER] + cut).encode(errors="replace").decode()
    )
