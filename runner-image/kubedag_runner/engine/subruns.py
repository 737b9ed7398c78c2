"""The runs that a run's steps start: sub-DAGs, action packages and queued runs."""

import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from kubedag_runner.engine import calls
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.request import CALLERS_DIRECTORY, PACKAGE_DIRECTORY, RunRequest
from kubedag_runner.engine.session import PodCall, Session, Target
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.needs import packages_in
from kubedag_runner.names import digest
from kubedag_runner.records.record import RunRecord
from kubedag_runner.steps.contract import SubRun
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.packages import Reference


class SubRuns:
    def __init__(
        self,
        session: Session,
        request: RunRequest,
        execute: Callable[[RunRequest], Awaitable[RunRecord]],
    ) -> None:
        self._session, self._request, self._execute = session, request, execute

    async def can_call(self, dag: str) -> bool:
        return await calls.find(self._session, dag, self._request.target) is not None

    async def call(self, node: Node, wanted: SubRun, directory: Directory) -> RunRecord:
        target = await calls.require(self._session, wanted.dag, self._request.target)
        run_id = self._child_id(node, wanted.dag, str(wanted.arguments))
        return await self._run(
            node, target, wanted, run_id, Directory(directory.path, CALLERS_DIRECTORY)
        )

    async def call_package(self, node: Node, scope: Scope, directory: Directory) -> RunRecord:
        from kubedag_runner.actions.package import unpack

        step, sources = node.step, self._session.sources
        reference = Reference.parse(step.action or "")
        bundle = await self._bundle(reference, scope, directory)
        run_id = self._child_id(
            node, bundle.name, self._session.masker.text(str(expand_all(step.inputs, scope)))
        )
        folder = self._request.folder.child(run_id)
        workspace = folder.path / "package"
        # A retry goes on where the action stopped, so it needs the files as they were left.
        if not (folder.attempts() and workspace.exists()):
            shutil.rmtree(workspace, ignore_errors=True)
            await in_thread_uninterrupted(lambda: unpack(bundle, workspace))
        package = sources.package(bundle, workspace)
        selector = {expand(k, scope): expand(v, scope) for k, v in step.worker_selector.items()}
        wanted = SubRun(
            package.manifest.name, package.arguments(step.inputs, scope), selector=selector
        )
        target, home = Target(package.placed_in(workspace)), Directory(workspace, PACKAGE_DIRECTORY)
        record = await self._run(node, target, wanted, run_id, home, bundle)
        if record.phase.is_success:
            package.check_outputs(record.published)
        return record

    async def _bundle(self, reference: Reference, scope: Scope, directory: Directory) -> Path:
        session, request = self._session, self._request
        is_own_part = reference.path and any(
            each.is_package for each in (*request.callers, request)
        )
        if not is_own_part and (refusal := session.package_rules.refusal(reference)):
            raise KubedagError(f"{reference.text}: {refusal}")
        if reference.url:
            return await session.sources.from_git(reference)
        starts = filter(
            None, (directory.path, session.host.file_directory(request.target.definition))
        )
        places = [
            directories.resolve(reference.path, start, scope, session.host.process_env)
            for start in starts
        ]
        if not (folder := next((place for place in places if place.is_dir()), None)):
            raise KubedagError(f"{reference.text}: there is no folder {places[0]}.")
        return await session.sources.from_folder(
            folder, (*request.callers, request)[0].folder.path / "bundles"
        )

    async def _run(
        self,
        node: Node,
        target: Target,
        wanted: SubRun,
        run_id: str,
        directory: Directory,
        bundle: Path | None = None,
    ) -> RunRecord:
        session, request = self._session, self._request
        callers = (*request.callers, request)
        calls.admit(session, [each.call for each in callers], calls.Call(target, wanted.arguments))
        if (pods := session.host.pods) and calls.needs_own_pod(session, target, wanted.selector):
            self._refuse_secrets(wanted, "A sub-DAG in its own pod")
            # Here, so that all the pods of a fan-out get the same commits.
            for _, reference in packages_in(target.workflow):
                if reference.url and not session.package_rules.refusal(reference):
                    await session.sources.pin(reference)
            selector = (target.workflow.worker_selector if bundle else {}) | wanted.selector
            call = PodCall(
                target,
                wanted.arguments,
                run_id,
                selector,
                directory.path,
                wanted.item,
                session.commits,
                bundle,
            )
            return await pods.run(call, node.record.sub_runs.append)
        node.record.sub_runs.append(run_id)
        folder = request.folder.child(run_id)
        number = "" if wanted.item is None else f"[{len(node.record.sub_runs) - 1}]"
        child = RunRequest(
            target,
            run_id,
            folder,
            wanted.arguments,
            attempt=max(request.attempt, max(folder.attempts(), default=0) + 1),
            inherited=directory,
            item=wanted.item,
            label=f"{request.label}{node.record.name}{number}/",
            callers=callers,
            is_package=bundle is not None,
        )
        return await self._execute(child)

    async def enqueue(self, node: Node, wanted: SubRun, queue: str) -> dict[str, Any]:
        target = await calls.require(self._session, wanted.dag, self._request.target)
        self._refuse_secrets(wanted, "A queued run")
        run_id = self._child_id(node, wanted.dag, str(wanted.arguments))
        queued = await self._session.host.enqueue(target, wanted.arguments, run_id, queue)
        queue = queue or target.workflow.queue or target.name
        about = {"name": target.name, "params": str(wanted.arguments), "queue": queue}
        return about | {"status": "queued"} | queued

    def _refuse_secrets(self, wanted: SubRun, subject: str) -> None:
        given = [wanted.arguments.values, wanted.arguments.json, wanted.item, wanted.selector]
        if self._session.masker.value(given) != given:
            raise KubedagError(
                f"{subject} has its parameters stored, so they cannot hold a secret. "
                "List the secret in that DAG."
            )

    def _child_id(self, node: Node, *call: str) -> str:
        """The same in each attempt, so that a retry takes a sub-DAG up where it failed."""
        return digest(self._request.run_id, node.record.name, str(node.record.tries), *call)[:16]
