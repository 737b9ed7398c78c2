"""Works out a run's parameters, variables, secrets and directory before its first step.

These can read each other: `env` reads parameters and `.env`, a parameter's `eval` reads `env`, and
`.env` lies in a directory that may name variables. So `env` and the directory are worked out twice,
first from what is known without running anything, and then from everything.
"""

import io
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.session import Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.files import read_bytes, read_text
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.system.shells import Shell, words_of
from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD, Arguments
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Secret, Workflow
from kubedag_runner.workflow.directories import Candidates, Directory
from kubedag_runner.workflow.params import as_schema_type, typed
from kubedag_runner.workflow.problems import suggest

_MAX_FILE = 1024 * 1024


@dataclass(frozen=True, slots=True)
class Prepared:
    scope: Scope
    directory: Directory
    shell: Shell


@dataclass(frozen=True, slots=True)
class Setup:
    session: Session
    workflow: Workflow
    candidates: Candidates
    arguments: Arguments
    given: Scope
    """The run's context, and in `env` the variables that the runner sets."""
    is_dry: bool = False
    """A dry run runs no `eval` and reads no secret."""
    distrusts_caller: bool = False
    """Parameters become variables, and one such as BASH_ENV would run code. So a caller who may
    only start the run can give none that the workflow does not declare."""

    @property
    def _process(self) -> Mapping[str, str]:
        return self.session.host.process_env

    async def prepare(self) -> Prepared:
        defaults = {
            p.name: p.default for p in self.workflow.params.declared if p.default is not None
        }
        declared = {WEBHOOK_PAYLOAD, *(param.name for param in self.workflow.params.declared)}
        given = self.arguments.values
        unknown = [
            n for n in given if self.distrusts_caller and n not in declared and not n.isdigit()
        ]
        params = defaults | {name: value for name, value in given.items() if name not in unknown}
        draft = await self._scope(params, {}, None)
        directory = directories.for_dag(self.candidates, draft, self._process)
        loaded = self._dotenv(directory.path, draft)
        if not self.is_dry:
            loaded |= self._secrets(directory.path, draft.with_env(loaded))
        draft = await self._scope(params, loaded, None)
        where = next(path for path in (directory.path, *directory.path.parents) if path.is_dir())
        schema = self._schema(directory.path, draft)
        declared |= _properties(schema).keys()
        for name in unknown:
            if name not in declared:
                hint = suggest(name, declared) or " Add it to the DAG's `params`."
                raise KubedagError(f"params.{name}: the DAG has no such parameter.{hint}")
        params = _by_schema(schema, await self._params(draft, where), self.arguments.json)
        scope = await self._scope(params, loaded, where)
        directory = directories.for_dag(self.candidates, scope, self._process)
        return Prepared(scope, directory, self._shell(scope))

    async def _scope(
        self, params: dict[str, str], loaded: dict[str, str], where: Path | None
    ) -> Scope:
        """Without a directory to run commands in, `eval` entries of `env` are left out."""
        managed = dict(self.given.env)
        if params or self.arguments.json:
            managed["DAG_PARAMS_JSON"] = self.arguments.json or as_text(params)
        env = {**self.session.host.inherited_env, **params, **loaded, **managed}
        scope = replace(self.given, env=env, params=params, consts=self.workflow.const_values())
        for variable in self.workflow.env:
            if variable.eval is None:
                env[variable.name] = expand(variable.value, scope, self._process)
            elif where and not self.is_dry:
                env[variable.name] = await self._evaluator(scope, where).evaluate(variable.eval)
        return scope.with_env(loaded | managed)

    def _evaluator(self, scope: Scope, where: Path) -> Evaluator:
        launch = ProcessOptions(where, scope.env, discard, discard)
        return Evaluator(scope, self._shell(scope), launch, self._process)

    def _shell(self, scope: Scope) -> Shell:
        default = self._process.get("DAGU_DEFAULT_SHELL") or self._process.get("SHELL") or ""
        if not default or not shutil.which(default.split()[0]):
            default = "sh"
        words = words_of(expand_all(self.workflow.shell or default, scope))
        return Shell((*words, *expand_all(self.workflow.shell_args, scope)))

    async def _params(self, draft: Scope, where: Path) -> dict[str, str]:
        values = dict(self.arguments.values)
        for param in self.workflow.params.declared:
            value = values.get(param.name)
            if value is None and param.eval and self.is_dry:
                continue
            if value is None and param.eval:
                scope = replace(draft.with_env(values), params=values)
                try:
                    value = await self._evaluator(scope, where).evaluate(param.eval)
                except KubedagError as error:
                    if param.default is None:
                        raise KubedagError(f"params.{param.name}: {error}") from None
            value = param.default if value is None else value
            if value is not None:
                param.check(value)
                values[param.name] = value
            elif param.required:
                raise KubedagError(f"params.{param.name}: is required, and was not given.")
        declared = [param.name for param in self.workflow.params.declared]
        return {name: values[name] for name in (*declared, *values) if name in values}

    def _schema(self, directory: Path, scope: Scope) -> Any:
        schema = self.workflow.params.json_schema
        if not isinstance(schema, str):
            return schema
        from kubedag_runner.workflow.parsing import parse

        name = expand(schema, scope, self._process)
        path = self._search(name, Path(), directory)
        if not path:
            raise KubedagError(
                f'params.schema: "{name}" is not in the current directory, the working directory '
                "or the DAG file's directory."
            )
        text = read_text(path, _MAX_FILE)
        if (schema := typed(text, "object")) is not MISSING:
            return schema
        return next((document.data for document in parse(text, str(path))), None)

    def _search(self, name: str, *first: Path) -> Path | None:
        """A file in the first of these directories that has it, or else beside the DAG file."""
        for start in filter(None, (*first, self.candidates.file_directory)):
            path = directories.join(start, name, self._process)
            if path.is_file():
                return path
        return None

    def _dotenv(self, directory: Path, scope: Scope) -> dict[str, str]:
        names = [] if self.workflow.dotenv == [] else [".env", *(self.workflow.dotenv or [])]
        paths = [self._search(expand(name, scope, self._process), directory) for name in names]
        values: dict[str, str] = {}
        for path in dict.fromkeys(filter(None, paths)):
            values |= _read_dotenv(path, scope.with_env(values), self._process)
        return values

    def _secrets(self, directory: Path, scope: Scope) -> dict[str, str]:
        values = {}
        for secret in self.workflow.secrets:
            try:
                values[secret.name] = self._secret(secret, directory, scope)
            except KubedagError as error:
                raise KubedagError(f"The secret {secret.name} cannot be read: {error}") from None
            self.session.masker.add(values[secret.name])
        return values

    def _secret(self, secret: Secret, directory: Path, scope: Scope) -> str:
        if secret.provider == "kubernetes":
            if (
                secret.options.get("namespace", self.session.plan.namespace)
                != self.session.plan.namespace
            ):
                raise KubedagError("a run reads Secrets of its own namespace only.")
            return self.session.host.kubernetes_secret(secret)
        if secret.provider == "file":
            path = self._search(secret.key, directory) or directory / secret.key
            return read_bytes(path, _MAX_FILE).decode(errors="surrogateescape")
        if (value := scope.env.get(secret.key, self._process.get(secret.key))) is None:
            raise KubedagError(f"the variable {secret.key} is not set.")
        return "".join(value)


def _properties(schema: Any) -> dict[str, dict[str, Any]]:
    listed = schema.get("properties") if isinstance(schema, dict) else None
    rules = listed.items() if isinstance(listed, dict) else ()
    return {name: rule if isinstance(rule, dict) else {} for name, rule in rules}


def _by_schema(schema: Any, params: dict[str, str], given: str | None) -> dict[str, str]:
    """The parameters with the schema's defaults, once they meet it."""
    if schema is None:
        return params
    from kubedag_runner.workflow.schemas import enforce

    if any(name.isdigit() for name in params):
        raise KubedagError("params: a schema needs named parameters. Write NAME=value.")
    rules = _properties(schema)
    params = {name: as_text(r["default"]) for name, r in rules.items() if "default" in r} | params
    values = {name: as_schema_type(text, rules.get(name, {})) for name, text in params.items()}
    # An action's lists and mappings are not parameters, and only the JSON has them.
    whole = parse_json(given or "")
    nested = (
        {k: v for k, v in whole.items() if isinstance(v, dict | list)}
        if isinstance(whole, dict)
        else {}
    )
    enforce(schema, nested | values, "params")
    return params


def _read_dotenv(path: Path, scope: Scope, process: Mapping[str, str]) -> dict[str, str]:
    from dotenv.parser import parse_stream

    values: dict[str, str] = {}
    for binding in parse_stream(io.StringIO(read_text(path, _MAX_FILE))):
        written = binding.original.string
        if binding.error or (binding.key and binding.value is None):
            line = binding.original.line + written[: len(written) - len(written.lstrip())].count(
                "\n"
            )
            raise KubedagError(f"{path}:{line}: is not NAME=value. Is a quote left open?")
        if binding.key and binding.value is not None:
            is_literal = written.partition("=")[2].lstrip().startswith("'")
            value = (
                binding.value
                if is_literal
                else expand(binding.value, scope.with_env(values), process)
            )
            values[binding.key] = value
    return values
