"""A laptop as the place of a run: the DAGs of its namespace are the files beside it."""

import os
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import Any

from kubedag_runner.containers.contract import ContainerEngine
from kubedag_runner.engine.session import Target
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import Definition
from kubedag_runner.loading.files import load_beside
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local.home import cache_directory
from kubedag_runner.names import resource_name
from kubedag_runner.values.arguments import Arguments
from kubedag_runner.workflow.dag import Secret

# What Dagu passes on. Anything else stays out of steps until `env` imports it.
_INHERITED = frozenset(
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
        "DOCKER_TLS_VERIFY",
        "DOCKER_CERT_PATH",
        "DOCKER_API_VERSION",
        "KUBEDAG_HOME",
    ]
)
_INHERITED_PREFIXES = ("DAGU_", "DAG_", "LC_", "KUBERNETES_")

Enqueued = deque[tuple[Target, Arguments, str]]


class LocalHost:
    pods = None
    directory_advice = "Choose one that you can write to."

    def __init__(self, plan: Plan, workspace: Path, enqueued: Enqueued) -> None:
        self._plan, self._workspace, self._enqueued = plan, Workspace(workspace), enqueued
        self._found: dict[tuple[str | None, str], Definition | None] = {}
        self.process_env, self.cache = dict(os.environ), cache_directory() / plan.namespace
        names = _INHERITED | set(_setting("ENV_PASSTHROUGH"))
        prefixes = (*_INHERITED_PREFIXES, *_setting("ENV_PASSTHROUGH_PREFIXES"))
        self.inherited_env = {
            name: value
            for name, value in self.process_env.items()
            if name in names or name.startswith(prefixes)
        }

    async def find(self, name: str, caller: Definition) -> Definition | None:
        directory = caller.source.directory
        if directory is None:
            return self._plan.definition(resource_name(name))
        if (directory, name) not in self._found:
            root = self._plan.root
            found = load_beside(Path(directory), name, self._plan.shared_actions)
            self._found[directory, name] = root if found and found.source == root.source else found
        return self._found[directory, name]

    def file_directory(self, definition: Definition) -> Path | None:
        return self._workspace.directory_of(definition)

    @cached_property
    def containers(self) -> ContainerEngine:
        from kubedag_runner.containers.docker import Docker

        return Docker(self.process_env)

    def kubernetes_secret(self, secret: Secret) -> str:
        if secret.name not in self.process_env:
            raise KubedagError(f"only a pod gets Secrets. Here, set the variable {secret.name}.")
        return self.process_env[secret.name]

    def secret_values(self, name: str) -> dict[str, str]:
        """Git has its own credentials here."""
        return {}

    async def enqueue(
        self, target: Target, arguments: Arguments, run_id: str, queue: str
    ) -> dict[str, Any]:
        self._enqueued.append((target, arguments, run_id))
        return {"dagRunId": run_id, "alreadyExists": False}


def _setting(name: str) -> list[str]:
    text = os.environ.get(f"KUBEDAG_{name}") or os.environ.get(f"DAGU_{name}", "")
    return text.replace(",", " ").split()
