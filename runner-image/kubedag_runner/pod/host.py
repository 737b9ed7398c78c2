"""A pod as the place of a run: the DAGs of its namespace are resources."""

import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.engine.session import PodLauncher, Target
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition, Source, define
from kubedag_runner.loading.files import load_beside
from kubedag_runner.loading.plan import Plan
from kubedag_runner.names import MAX_NAME, resource_name, shorten
from kubedag_runner.pod import layout
from kubedag_runner.pod.kubernetes_api import KubernetesApi
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.dag import Secret
from kubedag_runner.workflow.origin import SYNCED


class PodHost:
    directory_advice = "Mount storage there with runner.volumes."

    def __init__(
        self,
        plan: Plan,
        api: KubernetesApi,
        pods: PodLauncher,
        containers: ContainerEngine | None,
        workspace: Workspace,
        bring: Callable[[Definition], Awaitable[None]],
    ) -> None:
        """`bring` fetches a DAG's files from Git."""
        self._plan, self._api, self.pods, self._containers = plan, api, pods, containers
        self._workspace, self._bring = workspace, bring
        self.cache = Path(
            layout.CACHE if os.access(layout.CACHE, os.W_OK) else layout.OWN_CACHE, plan.namespace
        )
        self._fetched: dict[str, Definition | None] = {}
        # Whatever the image sets is meant for the steps.
        self.process_env = self.inherited_env = dict(os.environ)

    async def find(self, name: str, caller: Definition) -> Definition | None:
        """A DAG named outright is frozen in the plan. Any other is read when first called.

        An action sees only the files of its own package.
        """
        if caller.source.directory:
            return load_beside(Path(caller.source.directory), name, self._plan.shared_actions)
        if found := await self._resource(resource_name(name)):
            await self._bring(found)
        return found

    async def _resource(self, name: str) -> Definition | None:
        if frozen := self._plan.definition(name):
            return frozen
        if name not in self._fetched:
            reply = await self._api.call("GET", "dags", name)
            if not reply.is_ok and reply.code != 404:
                raise KubedagError(f'The DAG "{name}" cannot be read: {reply.cause}')
            found = None
            if reply.is_ok:
                synced = reply.body["metadata"].get("annotations", {}).get(SYNCED, "")
                source = Source(name, reply.body["spec"], synced=synced)
                found = define(source, shared=self._plan.shared_actions)
            self._fetched.setdefault(name, found)
        return self._fetched[name]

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

    def kubernetes_secret(self, secret: Secret) -> str:
        name, key = secret.location
        if not Path(layout.SECRETS, name).exists():
            raise KubedagError(
                f'the pod was not given the Secret "{name}", '
                "because this DAG's name was not known "
                "when the run was admitted. List the secret in the calling DAG too."
            )
        try:
            return Path(layout.SECRETS, name, key).read_bytes().decode(errors="surrogateescape")
        except FileNotFoundError:
            raise KubedagError(
                f'the namespace "{self._plan.namespace}" has no Secret "{name}" with the '
                f'key "{key}".'
            ) from None

    def secret_values(self, name: str) -> dict[str, str]:
        files = Path(layout.GIT_SECRETS, name).glob("[!.]*")
        if not (values := {path.name: path.read_text(errors="replace") for path in files}):
            raise KubedagError(
                f'The Secret "{name}", which is named for this repository, is missing or not '
                "allowed."
            )
        return values

    async def enqueue(
        self, target: Target, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        dag = target.definition.name
        name = f"{shorten(dag, MAX_NAME - len(run_id) - 1)}-{run_id}"
        spec = {"dag": dag, "params": arguments.values, "queue": queue, "document": target.document}
        run = {
            "apiVersion": "kubedag.dev/v1alpha1",
            "kind": "DAGRun",
            "metadata": {
                "name": name,
                "generateName": f"{dag}-",
                "labels": {"kubedag.dev/dag": dag},
            },
            "spec": {key: value for key, value in spec.items() if value},
        }
        reply = await self._api.call("POST", "dagruns", body=run)
        if not reply.is_ok and reply.code != 409:
            raise KubedagError(f'"{target.name}" cannot be enqueued: {reply.cause}')
        return {"dagRunId": name, "alreadyExists": reply.code == 409}
