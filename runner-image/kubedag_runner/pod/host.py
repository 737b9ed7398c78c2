"""What the engine needs from its surroundings, as a pod provides it."""

import os
from collections.abc import Awaitable, Callable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.engine.session import PodCall, PodLauncher, RunTarget
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, DefinitionSource, load_definition
from kubedag_runner.loading.files import DagFinder
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.sub_dag_names import candidate_names, is_called_dag
from kubedag_runner.names import MAX_NAME_LENGTH, to_resource_name, truncate_name
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.kubernetes_api import KubernetesApi
from kubedag_runner.pod.server_client import ServerClient
from kubedag_runner.pod.workspace_transfer import WorkspaceTransfer
from kubedag_runner.records.record import RunRecord
from kubedag_runner.system.memory import count_oom_kills
from kubedag_runner.system.processes import Sink
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.dag import Secret
from kubedag_runner.workflow.origin import SYNCED_ANNOTATION

if TYPE_CHECKING:
    from kubedag_runner.pod.sub_dags import SubDAGLauncher


class ServerPodLauncher:
    """Implements the engine's `PodLauncher`. Few runs need it, so its parts load on first use."""

    def __init__(
        self,
        server: ServerClient,
        transfer: WorkspaceTransfer,
        environment: PodEnvironment,
        on_loss: Callable[[str], None],
    ) -> None:
        self._on_loss = on_loss
        self._server = server
        self._transfer = transfer
        self._environment = environment

    async def run_sub_dag(self, call: PodCall, on_created: Callable[[str], None]) -> RunRecord:
        return await self._sub_dag_launcher.run(call, on_created)

    async def run_job(self, request: dict[str, Any], sink: Sink, *, is_kept: bool) -> int:
        from kubedag_runner.pod.jobs import run_job
        from kubedag_runner.protocol.jobs import StartJobRequest

        job_request = StartJobRequest.model_validate(request)
        clock = self._environment.clock
        return await run_job(self._server, job_request, sink, clock, self._on_loss, is_kept=is_kept)

    @cached_property
    def _sub_dag_launcher(self) -> "SubDAGLauncher":
        from kubedag_runner.pod.sub_dags import SubDAGLauncher

        return SubDAGLauncher(self._server, self._transfer, self._environment)


class PodHost:
    """Implements the engine's `Host`. Other DAGs are resources, and Secrets are mounted files."""

    directory_advice = "Mount storage there with runner.volumes."

    def __init__(
        self,
        plan: Plan,
        environment: PodEnvironment,
        *,
        api: KubernetesApi,
        pods: PodLauncher,
        containers: ContainerEngine | None,
        workspace: Workspace,
        fetch_git_files: Callable[[Definition], Awaitable[None]],
    ) -> None:
        self._plan = plan
        self._filesystem = environment.filesystem
        self._api = api
        self._containers = containers
        self._workspace = workspace
        self._fetch_git_files = fetch_git_files
        self._fetched_dags: dict[str, Definition | None] = {}
        self._dag_finder = DagFinder(plan.shared_actions)
        self.pods = pods
        has_cache_volume = os.access(self._filesystem.local(layout.SHARED_CACHE), os.W_OK)
        cache = layout.SHARED_CACHE if has_cache_volume else layout.POD_CACHE
        self.cache_directory = self._filesystem.local(cache, plan.namespace)
        self.process_env = dict(environment.variables)
        # Whatever the image sets is meant for the steps.
        self.inherited_env = self.process_env

    async def find_dag(self, name: str, caller: Definition) -> Definition | None:
        """Return the DAG that a step calls, with its files in place.

        A DAG that is named literally is frozen in the plan. Any other is read when it is first
        called. An action sees only the files of its own package.
        """
        if caller.source.directory:
            return self._dag_finder.load(name, caller)
        definition = self._plan.called_definition(name, caller)
        definition = definition or await self._find_resource(name, caller)
        if definition:
            await self._fetch_git_files(definition)
        return definition

    def knows_dag(self, name: str, caller: Definition) -> bool:
        if caller.source.directory:
            return self._dag_finder.exists(name, caller)
        return self._plan.has_source(to_resource_name(name))

    async def _find_resource(self, called: str, caller: Definition) -> Definition | None:
        for name in candidate_names(called):
            if name not in self._fetched_dags:
                # Steps that ask at the same time must all get the same version.
                self._fetched_dags.setdefault(name, await self._read_dag(name))
            definition = self._fetched_dags[name]
            if definition and is_called_dag(definition, called, caller):
                return definition
        return None

    async def _read_dag(self, name: str) -> Definition | None:
        reply = await self._api.call("GET", "dags", name)
        if reply.code == 404:
            return None
        if not reply.is_ok:
            raise KubedagError(f'The DAG "{name}" cannot be read: {reply.message}')
        annotations = reply.body["metadata"].get("annotations", {})
        source = DefinitionSource(
            name, reply.body["spec"], synced=annotations.get(SYNCED_ANNOTATION, "")
        )
        return load_definition(source, shared=self._plan.shared_actions)

    def file_directory(self, definition: Definition) -> Path | None:
        return self._workspace.directory_of(definition)

    @property
    def containers(self) -> ContainerEngine:
        if not self._containers:
            raise KubedagError(
                "The pod was made without room for containers, because this DAG's name was not "
                "known when the run was admitted. Name it outright, or give it a worker_selector."
            )
        return self._containers

    def read_kubernetes_secret(self, secret: Secret) -> str:
        name, key = secret.location
        mount = self._filesystem.local(layout.SECRETS, name)
        if not mount.exists():
            raise KubedagError(
                f'the pod was not given the Secret "{name}", because this DAG\'s name was not '
                "known when the run was admitted. List the secret in the calling DAG too."
            )
        try:
            return (mount / key).read_bytes().decode(errors="surrogateescape")
        except FileNotFoundError:
            raise KubedagError(
                f'the namespace "{self._plan.namespace}" has no Secret "{name}" with the '
                f'key "{key}".'
            ) from None

    def count_oom_kills(self) -> int:
        return count_oom_kills(self._filesystem.local)

    def git_secret(self, name: str) -> dict[str, str]:
        # The kubelet's own entries in a mounted Secret begin with a dot.
        files = self._filesystem.local(layout.GIT_SECRETS, name).glob("[!.]*")
        values = {path.name: path.read_text(errors="replace") for path in files}
        if not values:
            raise KubedagError(
                f'The Secret "{name}", which is named for this repository, is missing or not '
                "allowed."
            )
        return values

    async def enqueue(
        self, target: RunTarget, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        dag = target.definition.name
        name = f"{truncate_name(dag, MAX_NAME_LENGTH - len(run_id) - 1)}-{run_id}"
        spec = {
            "dag": dag,
            "params": arguments.values,
            "paramsJson": arguments.json,
            "queue": queue,
            "document": target.document,
        }
        manifest = {
            "apiVersion": "kubedag.dev/v1alpha1",
            "kind": "DAGRun",
            "metadata": {
                "name": name,
                "generateName": f"{dag}-",
                "labels": {"kubedag.dev/dag": dag},
            },
            "spec": {key: value for key, value in spec.items() if value},
        }
        reply = await self._api.call("POST", "dagruns", body=manifest)
        already_exists = reply.code == 409 and reply.body.get("reason") == "AlreadyExists"
        if not reply.is_ok and not already_exists:
            raise KubedagError(f'"{target.name}" cannot be enqueued: {reply.message}')
        return {"dagRunId": name, "alreadyExists": already_exists}
