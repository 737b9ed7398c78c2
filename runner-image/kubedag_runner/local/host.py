"""Implements the engine's `Host` for this machine.

The DAGs of a local run's namespace are the files beside its own, and its containers run in Docker.
"""

import os
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.engine.session import RunTarget
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import DagFinder
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local.home import cache_directory
from kubedag_runner.names import to_resource_name
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.dag import Secret

# Steps inherit the variables that Dagu passes on. They get any other only if `env` imports it.
_INHERITED_VARIABLES = frozenset(
    [
        "PATH",
        "HOME",
        "USER",
        "SHELL",
        "TMPDIR",
        "TERM",
        "EDITOR",
        "VISUAL",
        "LANG",
        "TZ",
        "LD_LIBRARY_PATH",
        "XDG_CONFIG_HOME",
        "XDG_DATA_HOME",
        "XDG_CACHE_HOME",
        "DOCKER_HOST",
        "DOCKER_CONTEXT",
        "DOCKER_TLS_VERIFY",
        "DOCKER_CERT_PATH",
        "DOCKER_API_VERSION",
        "KUBEDAG_HOME",
    ]
)
_INHERITED_PREFIXES = ("DAGU_", "DAG_", "LC_", "KUBERNETES_")


class QueuedRun(NamedTuple):
    """A run that `dag.enqueue` has asked for."""

    target: RunTarget
    arguments: Arguments
    run_id: str


class LocalHost:
    """The `Host` of a local run. The protocol documents its members."""

    pods = None
    directory_advice = "Choose one that you can write to."

    def __init__(self, plan: Plan, workspace: Path, queued_runs: deque[QueuedRun]) -> None:
        self._plan = plan
        self._workspace = Workspace(workspace)
        self._queued_runs = queued_runs
        self._definitions: dict[tuple[Path, str], Definition | None] = {}
        """The results of `find`, by directory and name."""
        self._dag_finder = DagFinder(plan.shared_actions)
        self.process_env = dict(os.environ)
        self.inherited_env = _inherited_variables(self.process_env)
        self.cache_directory = cache_directory() / plan.namespace

    @cached_property
    def containers(self) -> ContainerEngine:
        from kubedag_runner.containers.docker import DockerEngine

        return DockerEngine(self.process_env)

    async def find_dag(self, name: str, caller: Definition) -> Definition | None:
        if caller.source.directory is None:
            # The caller is a DAG resource, so the others are in the same manifest.
            return self._plan.called_definition(name, caller)
        key = (self._dag_finder.directory_for(caller), name)
        if key not in self._definitions:
            self._definitions[key] = self._load_definition(name, caller)
        return self._definitions[key]

    def _load_definition(self, name: str, caller: Definition) -> Definition | None:
        definition = self._dag_finder.load(name, caller)
        # The root DAG must stay one object, so that a call back to it is seen as a cycle.
        if definition and definition.source == self._plan.root.source:
            return self._plan.root
        return definition

    def knows_dag(self, name: str, caller: Definition) -> bool:
        if caller.source.directory is None:
            return self._plan.has_source(to_resource_name(name))
        return self._dag_finder.exists(name, caller)

    def file_directory(self, definition: Definition) -> Path | None:
        return self._workspace.directory_of(definition)

    def read_kubernetes_secret(self, secret: Secret) -> str:
        if secret.name not in self.process_env:
            raise KubedagError(f"only a pod gets Secrets. Here, set the variable {secret.name}.")
        return self.process_env[secret.name]

    def count_oom_kills(self) -> int:
        # A laptop's cgroup holds other programs too.
        return 0

    def git_secret(self, name: str) -> dict[str, str]:
        """Return nothing, because Git uses the user's own credentials on this machine."""
        return {}

    async def enqueue(
        self, target: RunTarget, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        self._queued_runs.append(QueuedRun(target, arguments, run_id))
        return {"dagRunId": run_id, "alreadyExists": False}


def _inherited_variables(process_env: dict[str, str]) -> dict[str, str]:
    names = _INHERITED_VARIABLES.union(_list_setting("ENV_PASSTHROUGH"))
    prefixes = (*_INHERITED_PREFIXES, *_list_setting("ENV_PASSTHROUGH_PREFIXES"))
    return {
        name: value
        for name, value in process_env.items()
        if name in names or name.startswith(prefixes)
    }


def _list_setting(name: str) -> list[str]:
    """Read `KUBEDAG_<name>`, or else `DAGU_<name>`, as words between commas or spaces."""
    text = os.environ.get(f"KUBEDAG_{name}") or os.environ.get(f"DAGU_{name}", "")
    return text.replace(",", " ").split()
