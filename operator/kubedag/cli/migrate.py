"""The `migrate` command. Each of its writes can be repeated, so it can be stopped at any point."""

import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kubedag.cli.server_client import ServerClient, ServerError, namespace_of, run_on_cluster
from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError
from kubedag.migration import history, settings
from kubedag.migration.definitions import new_names, read_dags
from kubedag.migration.history import MovedRun
from kubedag.migration.home import Home, Report
from kubedag.resources.base import API_VERSION, Manifest
from kubedag.resources.manifests import to_yaml
from kubedag.resources.namespace import NamespaceSpec
from kubedag.resources.texts import text_of
from kubedag_runner.errors import KubedagError
from kubedag_runner.names import DEFAULT_NAMESPACE
from kubedag_runner.records import shipment
from kubedag_runner.records.console import printable

_BATCH = 2 * shipment.PART
_ONE_ITEMS_FAULT = ("bad_request", "payload_too_large", "not_found")


def migrate(arguments: Namespace) -> int | None:
    (home := Home.find(Path(arguments.home))).check_access()
    migration = _Migration(home, namespace_of(arguments))
    if arguments.dry_run:
        migration.plan()
    elif arguments.output:
        migration.write(Path(arguments.output).resolve())
    elif run_on_cluster(migration.carry_out, arguments):
        return 0
    migration.show_report()
    return 0


class _Migration:
    def __init__(self, home: Home, namespace: str) -> None:
        self._home, self._namespace, self._report = home, namespace, Report()
        self._path = f"/namespaces/{namespace}"
        self._dags = read_dags(home, namespace, self._report)
        self._spec = settings.read_settings(home, namespace, self._report)
        self._counts = Counter[str]()
        self._strangers: set[str] = set()
        """DAGs that the namespace had, with the name of one of Dagu's and other content."""
        self._global_bindings = list(map(settings.global_binding, self._spec.role_bindings))
        if self._global_bindings and namespace != DEFAULT_NAMESPACE:
            self._global_bindings = []
            self._report.notes.append(f'The users\' roles hold in "{namespace}" alone.')

    def _say(self, kind: str, name: str, outcome: str) -> None:
        self._counts[f"{kind}s {outcome}"] += 1
        print(printable(f"{kind} {name} {outcome}"), flush=True)

    def _runs(self) -> Iterator[tuple[str, MovedRun]]:
        """Each with a text that shows the progress."""
        names = new_names(self._dags)
        reader, folders = (
            history.RunReader(self._home, names, self._report),
            history.run_folders(self._home),
        )
        for number, folder in enumerate(folders, 1):
            if run := reader.read(folder):
                yield f"{run.name} ({number}/{len(folders)})", run
        for old in self._home.data.glob("*/*.dat"):
            self._report.left.append(
                f"{old}: is history from before Dagu 1.17. Let Dagu convert it first."
            )

    def plan(self) -> None:
        print(f"Namespace {self._namespace} gets:\n{to_yaml(self._spec.to_manifest())}")
        for dag in self._dags:
            spec = dag.resource["spec"]
            facts = [
                f"from {dag.file}",
                *spec.get("files", ()),
                *["suspended"] * ("suspend" in spec),
            ]
            self._say("DAG", f"{dag.name} ({', '.join(facts)})", "to move")
        for label, run in self._runs():
            self._say("run", label, "to queue" if run.is_queued else "to move")
        for conversation in history.read_conversations(self._home, self._report):
            self._say("conversation", conversation["id"], "to move")

    def write(self, folder: Path) -> None:
        if any(folder.is_relative_to(each) for each in (self._home.dags, self._home.data)):
            raise KubedagError(f"{folder}: lies in Dagu's own folders, which are never changed.")
        metadata = {"name": self._namespace}
        namespace = {"apiVersion": API_VERSION, "kind": "Namespace", "metadata": metadata}
        files = {
            "namespace.yaml": [
                namespace | {"spec": self._spec.to_manifest()},
                *self._global_bindings,
            ]
        }
        files |= {f"dag-{dag.name}.yaml": [dag.resource] for dag in self._dags}
        folder.mkdir(parents=True, exist_ok=True)
        for name, manifests in files.items():
            (folder / name).write_text("---\n".join(map(to_yaml, manifests)))
            self._say("file", str(folder / name), "written")
        self._report.left.append(
            "History, queued runs, conversations and the state of git sync are not manifests. Once "
            "these are applied, run `kubedag migrate` without --output: it leaves the DAGs alone."
        )

    @contextmanager
    def _item(self, name: str) -> Iterator[None]:
        """A fault of the cluster's ends the migration, which can then be run again."""
        try:
            yield
        except ServerError as error:
            if error.code not in _ONE_ITEMS_FAULT:
                raise
            self._report.left.append(f"{name}: {error}")
        except OSError as error:
            self._report.left.append(f"{name}: {error}")

    async def carry_out(self, arguments: Namespace, remote: ServerClient) -> bool:
        """True where it was done before."""
        await self._enable(remote)
        if arguments.once and (await remote.call("GET", f"{self._path}/imports"))["isFinished"]:
            print(f'"{self._namespace}" has been migrated already.')
            return True
        await self._configure(remote, "base_config", "queues", "role_bindings")
        await self._move_dags(remote)
        if items := settings.read_sync_items(self._home, self._dags, self._report):
            items = [
                item | {"isEdited": item["isEdited"] or item["name"] in self._strangers}
                for item in items
            ]
            with self._item("The state of git sync"):
                await remote.call("PUT", f"{self._path}/imports/sync", {"items": items})
        # Git sync comes last, or its first pull would take the DAGs for untracked ones.
        await self._configure(remote, "git_sync")
        await self._bind_roles(remote)
        for label, run in self._runs():
            with self._item(f"The run {run.name}"):
                self._say(
                    "run", label, await (self._queue if run.is_queued else self._move)(remote, run)
                )
        for conversation in history.read_conversations(self._home, self._report):
            with self._item(name := conversation.pop("id")):
                answer = await remote.call(
                    "PUT", f"{self._path}/imports/conversations/{name}", conversation
                )
                self._say("conversation", name, "moved" if answer["isNew"] else "there already")
        await remote.call("PUT", f"{self._path}/imports")
        return False

    async def _enable(self, remote: ServerClient) -> None:
        try:
            await remote.call("GET", self._path)
        except ServerError as error:
            if error.code != "not_found":
                raise
            await remote.call("POST", "/namespaces", {"name": self._namespace})

    async def _configure(self, remote: ServerClient, *fields: str) -> None:
        """One at a time, so that a refusal costs only that setting."""
        for field in (field for field in fields if getattr(self._spec, field)):
            view = await remote.call("GET", self._path)
            present = NamespaceSpec.model_validate(view)
            wanted = present.replace(
                **{field: getattr(settings.merged(present, self._spec, self._report), field)}
            )
            with self._item(f"The setting {field}"):
                if wanted != present:
                    await remote.call(
                        "PUT", self._path, wanted.to_manifest() | {"version": view["version"]}
                    )

    async def _move_dags(self, remote: ServerClient) -> None:
        for dag in self._dags:
            spec, path = dag.resource["spec"], f"{self._path}/dags"
            with self._item(dag.file):
                outcome = await _once(
                    remote, path, {"name": dag.name, "spec": text_of(spec, dag.text)}, "moved"
                )
                if outcome != "moved":
                    text = (await remote.call("GET", f"{path}/{dag.name}"))["spec"]
                    if text_of({k: v for k, v in spec.items() if k != "suspend"}, text) != text:
                        self._strangers.add(dag.name)
                        self._report.left.append(
                            f'{dag.file}: the DAG "{dag.name}" is there with other content, and '
                            "stays."
                        )
                self._say("DAG", dag.name, outcome)

    async def _bind_roles(self, remote: ServerClient) -> None:
        for binding in self._global_bindings:
            try:
                await remote.cluster.create(kinds.ACCESS["ClusterRoleBinding"], binding)
            except ApiError as error:
                if error.code != 409:
                    role = binding["roleRef"]["name"]
                    self._report.left.append(
                        f"{role} holds in `default` alone, and not globally: {error.message}"
                    )

    async def _queue(self, remote: ServerClient, run: MovedRun) -> str:
        if run.dag in self._strangers:
            self._report.left.append(f"The queued run {run.name}: it would start that other DAG.")
            return "left"
        body = {
            "dagRunId": run.name,
            "params": run.last.params if run.last else {},
            "queue": run.queue,
        }
        return await _once(remote, f"{self._path}/dags/{run.dag}/runs", body, "queued")

    async def _move(self, remote: ServerClient, run: MovedRun) -> str:
        path, record = f"{self._path}/imports/runs/{run.dag}/{run.name}", run.last
        created = {"createdAt": run.created_at.isoformat()}
        if not record or not (await remote.call("GET", path))["isNew"]:
            return "there already"
        batch: list[shipment.Piece] = []
        for piece in run.pieces():
            batch.append(piece)
            if len(batch) == shipment.MAX_PIECES or sum(len(each.data) for each in batch) > _BATCH:
                await remote.call("POST", f"{path}/files", shipment.encode(batch), **created)
                batch = []
        await remote.call("POST", f"{path}/files", shipment.encode(batch), **created)
        await remote.call("PUT", path, {"attempts": record.attempt}, **created)
        return "moved"

    def show_report(self) -> None:
        print(
            "\n"
            + (
                ", ".join(f"{kind}: {count}" for kind, count in self._counts.items())
                or "Nothing to move"
            )
        )
        for title, lines in (("Not moved", self._report.left), ("Notes", self._report.notes)):
            if lines:
                print(f"\n{title}:")
            for line in dict.fromkeys(lines):
                print("  - " + "\n    ".join(map(printable, line.splitlines())))
        sys.stdout.flush()
        print(
            "\nwarning: stop Dagu's own scheduler, or each schedule and queued run will run in "
            "both places.",
            file=sys.stderr,
        )


async def _once(remote: ServerClient, path: str, body: Manifest, outcome: str) -> str:
    try:
        await remote.call("POST", path, body)
    except ServerError as error:
        if error.code != "already_exists":
            raise
        return "there already"
    return outcome
