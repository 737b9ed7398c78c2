"""Sets the entries of an `env` in order. It also records which of them the author wrote."""

from collections.abc import Mapping
from dataclasses import replace

from kubedag_runner.values.references import Expansion
from kubedag_runner.values.scope import Scope


class EnvBuilder:
    """Extends a scope by one variable at a time, so that each can read those before it."""

    def __init__(self, scope: Scope) -> None:
        self._env = dict(scope.env)
        self._authored_env = dict(scope.authored_env)
        self.scope = replace(scope, env=self._env, authored_env=self._authored_env)
        """The scope so far. It changes with each further variable."""

    def define(self, name: str, text: str, fallback: Mapping[str, str] | None = None) -> None:
        """Set a variable to text from the workflow's file, with its references expanded."""
        has_data = False
        if "$" in text:
            expansion = Expansion(self.scope, fallback)
            text = expansion.expand(text)
            has_data = expansion.has_data
        self._env[name] = text
        if not has_data:
            self._authored_env[name] = text

    def assign(self, name: str, value: str) -> None:
        """Set a variable to data, such as a command's output."""
        self._env[name] = value
