"""Starts the runs that a run's steps ask for: sub-DAGs, action packages and queued runs."""

import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NamedTuple

from kubedag_runner.engine import calls
from kubedag_runner.engine.graph import Node
from kubedag_runner.engine.request import CALLERS_DIRECTORY, PACKAGE_DIRECTORY, RunRequest
from kubedag_runner.engine.session import PodCall, PodLauncher, RunTarget, Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.requirements import find_packages
from kubedag_runner.names import digest
from kubedag_runner.records.record import RunRecord
from kubedag_runner.steps.contract import SubRun
from kubedag_runner.system.network import network_variables
from kubedag_runner.system.threads import in_thread_uninterrupted
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.directories import Directory
from kubedag_runner.workflow.packages import PackageReference

_CHILD_ID_CHARS = 16


class _ChildRun(NamedTuple):
    """A sub-DAG or a package that is ready to start, here or in a pod of its own."""

    target: RunTarget
    sub_run: SubRun
    run_id: str
    directory: Directory
    bundle: Path | None = None
    """The package's bundle, if the child is an action."""


class SubRunLauncher:
    """Starts the child runs of one run. In each method, `node` is the step that asks."""

    def __init__(
        self,
        session: Session,
        request: RunRequest,
        execute_in_process: Callable[[RunRequest], Awaitable[RunRecord]],
        network: dict[str, str],
    ) -> None:
        self._network = network
        self._session = session
        self._request = request
        self._execute_in_process = execute_in_process

    async def dag_exists(self, dag: str) -> bool:
        """Return whether this run could call a DAG of that name."""
        return await calls.find_target(self._session, dag, self._request.target) is not None

    async def run_sub_dag(self, node: Node, sub_run: SubRun, directory: Directory) -> RunRecord:
        """Run a sub-DAG to its end. It inherits `directory`, which is the step's."""
        target = await calls.require_target(self._session, sub_run.dag, self._request.target)
        run_id = self._child_run_id(node, sub_run.dag, sub_run.identity)
        inherited_directory = Directory(directory.path, CALLERS_DIRECTORY)
        return await self._run_child(node, _ChildRun(target, sub_run, run_id, inherited_directory))

    async def run_package(self, node: Node, scope: Scope, directory: Directory) -> RunRecord:
        """Fetch the package that the step's `action` names, run its DAG and check its outputs."""
        step = node.step
        bundle = await self._fetch_bundle(
            PackageReference.parse(step.action or ""), scope, directory
        )
        masked_inputs = self._session.masker.mask_text(str(expand_all(step.inputs, scope)))
        run_id = self._child_run_id(node, bundle.name, masked_inputs)
        workspace = await self._unpack_bundle(bundle, run_id)

        package = self._session.package_sources.load(bundle, workspace)
        selector = {
            expand(label, scope): expand(value, scope)
            for label, value in step.worker_selector.items()
        }
        arguments = package.build_arguments(step.inputs, scope)
        child = _ChildRun(
            target=RunTarget(package.definition_in(workspace)),
            sub_run=SubRun(package.manifest.name, arguments, selector=selector),
            run_id=run_id,
            directory=Directory(workspace, PACKAGE_DIRECTORY),
            bundle=bundle,
        )
        record = await self._run_child(node, child)
        if record.phase.is_success:
            package.check_outputs(record.published)
        return record

    async def enqueue(self, node: Node, sub_run: SubRun, queue: str) -> dict[str, Any]:
        """Queue an independent run, and return what `dag.enqueue` prints about it."""
        target = await calls.require_target(self._session, sub_run.dag, self._request.target)
        self._check_storable(sub_run, "A queued run")
        run_id = self._child_run_id(node, sub_run.dag, sub_run.identity)
        queued_run = await self._session.host.enqueue(target, sub_run.arguments, run_id, queue)
        return {
            "name": target.name,
            "params": str(sub_run.arguments),
            "queue": queue or target.workflow.queue or target.name,
            "status": "queued",
            **queued_run,
        }

    async def _fetch_bundle(
        self, reference: PackageReference, scope: Scope, directory: Directory
    ) -> Path:
        """Return the bundle of a package from Git or from a folder, if the rules allow it."""
        call_chain = self._request.call_chain
        # A folder that an allowed package refers to is a part of that package.
        is_part_of_package = reference.path and any(request.is_package for request in call_chain)
        if not is_part_of_package:
            refusal = self._session.package_rules.find_violation(reference)
            if refusal:
                raise KubedagError(f"{reference.text}: {refusal}")
        if reference.url:
            network = network_variables(self._session.host.process_env, scope.env, directory.path)
            return await self._session.package_sources.bundle_from_git(reference, network)
        folder = self._find_package_folder(reference, scope, directory)
        root_run_folder = call_chain[0].folder.path
        return await self._session.package_sources.bundle_from_folder(
            folder, root_run_folder / "bundles"
        )

    def _find_package_folder(
        self, reference: PackageReference, scope: Scope, directory: Directory
    ) -> Path:
        """Look for a local package from the step's directory, and then from the DAG file's."""
        host = self._session.host
        dag_directory = host.file_directory(self._request.target.definition)
        candidates = [
            directories.resolve(reference.path, base, scope, host.process_env)
            for base in (directory.path, dag_directory)
            if base is not None
        ]
        for candidate in candidates:
            if candidate.is_dir():
                return candidate
        raise KubedagError(f"{reference.text}: there is no folder {candidates[0]}.")

    async def _unpack_bundle(self, bundle: Path, run_id: str) -> Path:
        """Unpack a bundle in the child run's folder, and return the directory with its files."""
        from kubedag_runner.actions.package import unpack

        folder = self._request.folder.child(run_id)
        workspace = folder.path / "package"
        # A retry continues where the action stopped, so it needs the files as they were left.
        is_retry = folder.attempts() and workspace.exists()
        if not is_retry:
            shutil.rmtree(workspace, ignore_errors=True)
            await in_thread_uninterrupted(lambda: unpack(bundle, workspace))
        return workspace

    async def _run_child(self, node: Node, child: _ChildRun) -> RunRecord:
        callers = [calls.Call(run.target, run.arguments) for run in self._request.call_chain]
        calls.admit_call(self._session, callers, calls.Call(child.target, child.sub_run.arguments))
        pods = self._session.host.pods
        if pods and calls.needs_own_pod(self._session, child.target, child.sub_run.selector):
            return await self._run_in_own_pod(node, child, pods)
        return await self._run_in_process(node, child)

    async def _run_in_own_pod(self, node: Node, child: _ChildRun, pods: PodLauncher) -> RunRecord:
        self._check_storable(child.sub_run, "A sub-DAG in its own pod")
        await self._pin_packages(child.target)
        selector = child.sub_run.selector
        if child.bundle:
            selector = child.target.workflow.worker_selector | selector
        call = PodCall(
            target=child.target,
            arguments=child.sub_run.arguments,
            run_id=child.run_id,
            selector=selector,
            directory=child.directory.path,
            item=child.sub_run.item,
            commits=self._session.commits,
            package=child.bundle,
        )
        return await pods.run_sub_dag(call, node.record.sub_runs.append)

    async def _pin_packages(self, target: RunTarget) -> None:
        """Resolve a DAG's packages to commits here, so that all pods of a fan-out get the same."""
        for _step, reference in find_packages(target.workflow):
            if reference.url and not self._session.package_rules.find_violation(reference):
                await self._session.package_sources.pin(reference, self._network)

    async def _run_in_process(self, node: Node, child: _ChildRun) -> RunRecord:
        parent = self._request
        label = parent.label + node.record.name
        if child.sub_run.item is not None:
            label += f"[{len(node.record.sub_runs)}]"
        node.record.sub_runs.append(child.run_id)
        folder = parent.folder.child(child.run_id)
        next_attempt = max(folder.attempts(), default=0) + 1
        request = RunRequest(
            target=child.target,
            run_id=child.run_id,
            folder=folder,
            arguments=child.sub_run.arguments,
            attempt=max(parent.attempt, next_attempt),
            inherited_directory=child.directory,
            item=child.sub_run.item,
            label=f"{label}/",
            callers=parent.call_chain,
            is_package=child.bundle is not None,
        )
        return await self._execute_in_process(request)

    def _check_storable(self, sub_run: SubRun, subject: str) -> None:
        """Fail unless the call's values can be stored with another run."""
        stored = [sub_run.arguments.values, sub_run.arguments.json, sub_run.item, sub_run.selector]
        if self._session.masker.holds_secret(stored):
            raise KubedagError(
                f"{subject} has its parameters stored, so they cannot hold a secret. "
                "List the secret in that DAG."
            )
        if self._session.masker.mask_value(stored) != stored:
            raise KubedagError(f"{subject} has its parameters stored, so they must be UTF-8.")

    def _child_run_id(self, node: Node, name: str, arguments: str) -> str:
        """Return an ID that is the same in each attempt, so that a retry resumes the child run."""
        try_number = str(node.record.tries)
        full_id = digest(self._request.run_id, node.record.name, try_number, name, arguments)
        return full_id[:_CHILD_ID_CHARS]
