"""Works out a run's parameters, variables, secrets and directory before its first step.

These can read each other: `env` reads parameters and `.env`, a parameter's `eval` reads `env`, and
`.env` lies in a directory whose path may hold variables. So `env` and the directory are worked out
first as a draft, from what is known without running a command, and then again from everything.
"""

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
from kubedag_runner.system.shells import Shell, parse_shell_field
from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD, Arguments
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Secret, Workflow
from kubedag_runner.workflow.directories import Directory, DirectoryCandidates
from kubedag_runner.workflow.params import Param, convert_to_schema_type, parse_typed_value
from kubedag_runner.workflow.problems import did_you_mean

_MAX_FILE_BYTES = 1024 * 1024


@dataclass(frozen=True, slots=True)
class PreparedRun:
    """The scope, the working directory and the shell that a run's steps start from."""

    scope: Scope
    directory: Directory
    shell: Shell


@dataclass(frozen=True, slots=True)
class RunSetup:
    """The inputs from which `prepare` makes a `PreparedRun`."""

    session: Session
    workflow: Workflow
    directory_candidates: DirectoryCandidates
    arguments: Arguments
    runner_scope: Scope
    """The `${context.*}` references and the variables that the runner itself sets."""
    is_dry_run: bool = False
    """A dry run runs no `eval` and reads no secret."""
    refuses_undeclared_params: bool = False
    """Parameters become variables, and one such as BASH_ENV would run code. So a caller who may
    only start the run can give no parameter that the workflow does not declare."""

    @property
    def _process_env(self) -> Mapping[str, str]:
        return self.session.host.process_env

    async def prepare(self) -> PreparedRun:
        """Load the `.env` files and the secrets, and evaluate the parameters and `env`."""
        # The draft, for which no command runs.
        undeclared = self._undeclared_params()
        draft_params = self._draft_params(without=undeclared)
        draft = await self._build_scope(draft_params, loaded_env={})
        directory = self._working_directory(draft).path
        loaded_env = self._load_dotenv_files(directory, draft)
        if not self.is_dry_run:
            loaded_env |= self._load_secrets(directory, draft.with_env(loaded_env))
        draft = await self._build_scope(draft_params, loaded_env)

        # The final values. The working directory may not exist yet when their commands run.
        eval_directory = _nearest_existing_directory(directory)
        schema = self._load_params_schema(directory, draft)
        self._refuse_params_outside_schema(undeclared, schema)
        params = await self._evaluate_params(draft, eval_directory)
        if schema is not None:
            params = _apply_params_schema(schema, params, self.arguments.json)
        scope = await self._build_scope(params, loaded_env, eval_directory)
        return PreparedRun(scope, self._working_directory(scope), self._shell(scope))

    def _working_directory(self, scope: Scope) -> Directory:
        return directories.choose_dag_directory(self.directory_candidates, scope, self._process_env)

    def _shell(self, scope: Scope) -> Shell:
        """Return the DAG's shell, or else the environment's if that is installed, or else `sh`."""
        default = self._process_env.get("DAGU_DEFAULT_SHELL") or self._process_env.get("SHELL")
        if not default or not shutil.which(default.split()[0]):
            default = "sh"
        command = parse_shell_field(expand_all(self.workflow.shell or default, scope))
        arguments = expand_all(self.workflow.shell_args, scope)
        return Shell((*command, *arguments))

    async def _build_scope(
        self, params: dict[str, str], loaded_env: dict[str, str], eval_directory: Path | None = None
    ) -> Scope:
        """Expand the DAG's `env` in order. Its `eval` entries run only with an `eval_directory`.

        `loaded_env` has the values from `.env` files and secrets. Those and the runner's own
        variables win over the DAG's `env`.
        """
        runner_env = dict(self.runner_scope.env)
        if params or self.arguments.json:
            runner_env["DAG_PARAMS_JSON"] = self.arguments.json or as_text(params)
        env = {**self.session.host.inherited_env, **params, **loaded_env, **runner_env}
        consts = self.workflow.const_values()
        # The scope holds `env` itself, so each entry sees the entries before it.
        scope = replace(self.runner_scope, env=env, params=params, consts=consts)
        for variable in self.workflow.env:
            if variable.eval is None:
                env[variable.name] = expand(variable.value, scope, self._process_env)
            elif eval_directory and not self.is_dry_run:
                env[variable.name] = await self._evaluate(variable.eval, scope, eval_directory)
        return scope.with_env(loaded_env | runner_env)

    async def _evaluate(self, text: str, scope: Scope, directory: Path) -> str:
        options = ProcessOptions(directory, scope.env, discard, discard)
        evaluator = Evaluator(scope, self._shell(scope), options, self._process_env)
        return await evaluator.evaluate(text)

    def _declared_param_names(self) -> set[str]:
        return {WEBHOOK_PAYLOAD, *(param.name for param in self.workflow.params.declared)}

    def _undeclared_params(self) -> list[str]:
        """Return the named arguments that are refused unless the DAG's schema declares them."""
        if not self.refuses_undeclared_params:
            return []
        declared = self._declared_param_names()
        named = [name for name in self.arguments.values if not name.isdigit()]
        return [name for name in named if name not in declared]

    def _refuse_params_outside_schema(self, names: list[str], schema: Any) -> None:
        allowed = self._declared_param_names() | _schema_properties(schema).keys()
        for name in names:
            if name not in allowed:
                hint = did_you_mean(name, allowed) or " Add it to the DAG's `params`."
                raise KubedagError(f"params.{name}: the DAG has no such parameter.{hint}")

    def _draft_params(self, without: list[str]) -> dict[str, str]:
        """Return the defaults and the arguments, which are known without running a command."""
        params = {}
        for param in self.workflow.params.declared:
            if param.default is not None:
                params[param.name] = param.default
        for name, value in self.arguments.values.items():
            if name not in without:
                params[name] = value
        return params

    async def _evaluate_params(self, draft: Scope, eval_directory: Path) -> dict[str, str]:
        """Give each declared parameter its argument, or else its `eval`, or else its default."""
        values = dict(self.arguments.values)
        for param in self.workflow.params.declared:
            value = values.get(param.name)
            if value is None and param.eval:
                if self.is_dry_run:
                    continue
                scope = replace(draft.with_env(values), params=values)
                value = await self._evaluate_param(param, scope, eval_directory)
            if value is None:
                value = param.default

            if value is not None:
                param.check(value)
                values[param.name] = value
            elif param.required:
                raise KubedagError(f"params.{param.name}: is required, and was not given.")

        # The declared parameters come first, in the DAG's order.
        declared = [param.name for param in self.workflow.params.declared]
        return {name: values[name] for name in (*declared, *values) if name in values}

    async def _evaluate_param(self, param: Param, scope: Scope, directory: Path) -> str | None:
        """Run a parameter's `eval`. Return None if that fails and the parameter has a default."""
        assert param.eval
        try:
            return await self._evaluate(param.eval, scope, directory)
        except KubedagError as error:
            if param.default is None:
                raise KubedagError(f"params.{param.name}: {error}") from None
            return None

    def _load_params_schema(self, directory: Path, scope: Scope) -> Any:
        """Return `params.schema`. If that is a path, read the JSON or YAML file that it names."""
        inline_or_path = self.workflow.params.json_schema
        if not isinstance(inline_or_path, str):
            return inline_or_path
        from kubedag_runner.workflow.parsing import parse_yaml

        name = expand(inline_or_path, scope, self._process_env)
        path = self._find_file(name, Path(), directory)
        if not path:
            raise KubedagError(
                f'params.schema: "{name}" is not in the current directory, the working directory '
                "or the DAG file's directory."
            )
        text = read_text(path, _MAX_FILE_BYTES)
        json_schema = parse_typed_value(text, "object")
        if json_schema is not MISSING:
            return json_schema
        return next((document.data for document in parse_yaml(text, str(path))), None)

    def _find_file(self, name: str, *search_first: Path) -> Path | None:
        """Look for a file in each of these directories, and then beside the DAG file."""
        for directory in (*search_first, self.directory_candidates.file_directory):
            if directory is None:
                continue
            path = directories.join(directory, name, self._process_env)
            if path.is_file():
                return path
        return None

    def _load_dotenv_files(self, directory: Path, scope: Scope) -> dict[str, str]:
        """Read `.env` and then the DAG's `dotenv` files. An empty `dotenv` turns them all off."""
        if self.workflow.dotenv == []:
            return {}
        paths: list[Path] = []
        for name in (".env", *(self.workflow.dotenv or [])):
            path = self._find_file(expand(name, scope, self._process_env), directory)
            if path and path not in paths:
                paths.append(path)

        values: dict[str, str] = {}
        for path in paths:
            from kubedag_runner.engine.dotenv_files import parse_dotenv

            text = read_text(path, _MAX_FILE_BYTES)
            values |= parse_dotenv(text, path, scope.with_env(values), self._process_env)
        return values

    def _load_secrets(self, directory: Path, scope: Scope) -> dict[str, str]:
        """Read the DAG's `secrets`, and mask each one from here on."""
        values = {}
        for secret in self.workflow.secrets:
            try:
                value = self._read_secret(secret, directory, scope)
            except KubedagError as error:
                raise KubedagError(f"The secret {secret.name} cannot be read: {error}") from None
            self.session.masker.add(value)
            values[secret.name] = value
        return values

    def _read_secret(self, secret: Secret, directory: Path, scope: Scope) -> str:
        if secret.provider == "kubernetes":
            namespace = self.session.plan.namespace
            if secret.options.get("namespace", namespace) != namespace:
                raise KubedagError("a run reads Secrets of its own namespace only.")
            return self.session.host.read_kubernetes_secret(secret)
        if secret.provider == "file":
            path = self._find_file(secret.key, directory) or directory / secret.key
            return read_bytes(path, _MAX_FILE_BYTES).decode(errors="surrogateescape")
        value = scope.env.get(secret.key, self._process_env.get(secret.key))
        if value is None:
            raise KubedagError(f"the variable {secret.key} is not set.")
        # A secret is data even if the DAG's author wrote it. Joining drops the `AuthoredText` type.
        return "".join(value)


def _nearest_existing_directory(path: Path) -> Path:
    return next(directory for directory in (path, *path.parents) if directory.is_dir())


def _schema_properties(schema: Any) -> dict[str, dict[str, Any]]:
    """Return a JSON Schema's `properties`. The schema is the user's, and may have any shape."""
    properties = schema.get("properties") if isinstance(schema, dict) else None
    if not isinstance(properties, dict):
        return {}
    return {name: rule if isinstance(rule, dict) else {} for name, rule in properties.items()}


def _apply_params_schema(
    schema: Any, params: dict[str, str], arguments_json: str | None
) -> dict[str, str]:
    """Add the schema's defaults to the parameters, and fail unless the result meets the schema."""
    from kubedag_runner.workflow.schemas import validate_against_schema

    if any(name.isdigit() for name in params):
        raise KubedagError("params: a schema needs named parameters. Write NAME=value.")
    rules = _schema_properties(schema)
    defaults = {name: as_text(rule["default"]) for name, rule in rules.items() if "default" in rule}
    params = defaults | params
    values = {
        name: convert_to_schema_type(text, rules.get(name, {})) for name, text in params.items()
    }
    validate_against_schema(schema, _structured_arguments(arguments_json) | values, "params")
    return params


def _structured_arguments(arguments_json: str | None) -> dict[str, Any]:
    """Return an action's lists and mappings. They are not parameters, so only the JSON has them."""
    arguments = parse_json(arguments_json or "")
    if not isinstance(arguments, dict):
        return {}
    return {name: value for name, value in arguments.items() if isinstance(value, dict | list)}
