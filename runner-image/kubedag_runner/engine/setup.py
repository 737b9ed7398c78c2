"""Works out a run's parameters, variables, secrets and directory before its first step.

These can read each other: `env` reads parameters and `.env`, a parameter's `eval` reads `env`, and
`.env` lies in a directory whose path may hold variables. So `env` and the directory are worked out
first as a draft, from what is known without running a command, and then again from everything.
Each `eval` runs once, however often its result is needed.
"""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from kubedag_runner.engine.conditions import Evaluator
from kubedag_runner.engine.env_sources import EnvSources
from kubedag_runner.engine.evaluations import Evaluations
from kubedag_runner.engine.params_schema import (
    apply_params_schema,
    read_schema_file,
    schema_properties,
)
from kubedag_runner.engine.session import Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.processes import ProcessOptions, discard
from kubedag_runner.system.shells import Shell, parse_shell_field
from kubedag_runner.values.arguments import WEBHOOK_PAYLOAD, Arguments
from kubedag_runner.values.references import expand, expand_all
from kubedag_runner.values.scope import Scope, ignore_warning
from kubedag_runner.values.variables import EnvBuilder
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.directories import Directory, DirectoryCandidates
from kubedag_runner.workflow.params import Param
from kubedag_runner.workflow.problems import did_you_mean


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
    env_sources: EnvSources
    arguments: Arguments
    runner_scope: Scope
    """The `${context.*}` references and the variables that the runner itself sets."""
    evaluations: Evaluations
    is_root: bool
    """Whether the arguments come from whoever started the run, and not from a calling DAG."""
    is_dry_run: bool = False
    """A dry run runs no `eval` and reads no secret."""

    @property
    def _process_env(self) -> Mapping[str, str]:
        return self.session.host.process_env

    async def prepare(self) -> PreparedRun:
        """Load the `.env` files and the secrets, and evaluate the parameters and `env`."""
        # The draft, for which no command runs.
        paths_may_change = self._may_paths_change()
        params = self._draft_params()
        directory, loaded_env = await self._load_env(params, is_final=not paths_may_change)
        draft = await self._build_scope(params, loaded_env)

        schema = self._load_params_schema(directory, draft)
        self._check_undeclared_params(schema)
        params = await self._evaluate_params(draft, directory)
        if schema is not None:
            params = apply_params_schema(schema, params, self.arguments.json)

        if paths_may_change:
            # The files that the final parameters name, and then those that an `eval` in `env` does.
            directory, loaded_env = await self._load_env(params, is_final=False)
            await self._build_scope(params, loaded_env, eval_directory=directory)
            directory, loaded_env = await self._load_env(params, is_final=True)
        scope = await self._build_scope(params, loaded_env, eval_directory=directory, is_final=True)
        self.evaluations.write_to_record()
        return PreparedRun(scope, self._working_directory(scope), self._shell(scope))

    def _may_paths_change(self) -> bool:
        """Return whether an `eval` or a schema's default may decide which files are loaded."""
        workflow = self.workflow
        candidates = self.directory_candidates
        paths = [candidates.own, candidates.base_config, candidates.namespace_default]
        paths += workflow.dotenv or []
        if not any("$" in path for path in paths):
            return False
        has_param_eval = any(param.eval for param in workflow.params.declared)
        has_env_eval = any(variable.eval for variable in workflow.env)
        return has_param_eval or has_env_eval or workflow.params.json_schema is not None

    async def _load_env(
        self, params: dict[str, str], *, is_final: bool
    ) -> tuple[Path, dict[str, str]]:
        """Return the working directory so far, and the dotenv values and secrets found there."""
        scope = await self._build_scope(params, loaded_env={})
        directory = self._working_directory(scope).path
        if is_final:
            scope = replace(scope, warn=self.runner_scope.warn)
        loaded_env = self.env_sources.load_dotenv_files(directory, scope)
        if not self.is_dry_run:
            scope = scope.with_env(loaded_env)
            loaded_env |= self.env_sources.load_secrets(directory, scope, required=is_final)
        return directory, loaded_env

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
        self,
        params: dict[str, str],
        loaded_env: dict[str, str],
        eval_directory: Path | None = None,
        *,
        is_final: bool = False,
    ) -> Scope:
        """Expand the DAG's `env` in order. Its `eval` entries run only with an `eval_directory`.

        `loaded_env` has the values from `.env` files and secrets. Those and the runner's own
        variables win over the DAG's `env`.
        """
        runner_env = dict(self.runner_scope.env)
        if params or self.arguments.json:
            runner_env["DAG_PARAMS_JSON"] = self.arguments.to_json(params)
        inherited_env = self.session.host.inherited_env
        own_names = {*params, *loaded_env, *(variable.name for variable in self.workflow.env)}
        builder = EnvBuilder(
            replace(
                self.runner_scope,
                env={**inherited_env, **params, **loaded_env, **runner_env},
                params=params,
                consts=self.workflow.const_values(),
                machine_env={
                    name: inherited_env[name] for name in inherited_env.keys() - own_names
                },
                warn=self.runner_scope.warn if is_final else ignore_warning,
            )
        )
        for index, variable in enumerate(self.workflow.env):
            if variable.eval is None:
                builder.define(variable.name, variable.value, self._process_env)
                continue
            key = f"env.{index}.{variable.name}"
            value = self.evaluations.find(key)
            if value is None and eval_directory and not self.is_dry_run:
                value = await self._evaluate(variable.eval, builder.scope, eval_directory)
                self.evaluations.keep(key, value)
            if value is not None:
                builder.assign(variable.name, value)
        return builder.scope.with_env(loaded_env | runner_env)

    async def _evaluate(self, text: str, scope: Scope, directory: Path) -> str:
        # The working directory may not exist yet.
        existing = next(path for path in (directory, *directory.parents) if path.is_dir())
        options = ProcessOptions(existing, scope.env, discard, discard)
        scope = replace(scope, warn=self.runner_scope.warn)
        evaluator = Evaluator(scope, self._shell(scope), options, self._process_env)
        return await evaluator.evaluate(text)

    @property
    def _refuses_undeclared_params(self) -> bool:
        """Parameters become variables, and one such as BASH_ENV would run code. So on a cluster,
        whoever may only start the run can give no parameter that the workflow does not declare."""
        return self.is_root and bool(self.session.host.pods)

    def _declared_param_names(self) -> set[str]:
        return {WEBHOOK_PAYLOAD, *(param.name for param in self.workflow.params.declared)}

    def _check_undeclared_params(self, schema: Any) -> None:
        if not self.is_root:
            return
        known = self._declared_param_names() | schema_properties(schema).keys()
        for name in self.arguments.values:
            if name.isdigit() or name in known:
                continue
            hint = did_you_mean(name, known) or " Add it to the DAG's `params`."
            message = f"params.{name}: the DAG has no such parameter"
            if self._refuses_undeclared_params:
                raise KubedagError(f"{message}.{hint}")
            self.runner_scope.warn(f"{message}, so a cluster would refuse it.{hint}")

    def _draft_params(self) -> dict[str, str]:
        """Return the defaults and the arguments, which are known without running a command."""
        params = {}
        for param in self.workflow.params.declared:
            if param.default is not None:
                params[param.name] = param.default
        declared = self._declared_param_names()
        for name, value in self.arguments.values.items():
            if name.isdigit() or name in declared or not self._refuses_undeclared_params:
                params[name] = value
        return params

    async def _evaluate_params(self, draft: Scope, directory: Path) -> dict[str, str]:
        """Give each declared parameter its argument, or else its `eval`, or else its default."""
        values = dict(self.arguments.values)
        for param in self.workflow.params.declared:
            value = values.get(param.name)
            if value is None and param.eval:
                if self.is_dry_run:
                    continue
                scope = replace(draft.with_env(values), params=values)
                value = await self._evaluate_param(param, scope, directory)
            if value is None:
                value = param.default

            if value is not None:
                values[param.name] = param.normalize(value)
            elif param.required:
                raise KubedagError(f"params.{param.name}: is required, and was not given.")

        # The declared parameters come first, in the DAG's order.
        declared = [param.name for param in self.workflow.params.declared]
        return {name: values[name] for name in (*declared, *values) if name in values}

    async def _evaluate_param(self, param: Param, scope: Scope, directory: Path) -> str:
        """Return the result of a parameter's `eval` or, if that fails, the parameter's default."""
        assert param.eval
        key = f"params.{param.name}"
        value = self.evaluations.find(key)
        if value is not None:
            return value
        try:
            value = await self._evaluate(param.eval, scope, directory)
        except KubedagError as error:
            if param.default is None:
                raise KubedagError(f"{key}: {error}") from None
            value = param.default
        self.evaluations.keep(key, value)
        return value

    def _load_params_schema(self, directory: Path, scope: Scope) -> Any:
        """Return `params.schema`. If that is a path, read the file that it names."""
        inline_or_path = self.workflow.params.json_schema
        if not isinstance(inline_or_path, str):
            return inline_or_path
        name = expand(inline_or_path, scope, self._process_env)
        path = self.env_sources.find_file(name, Path(), directory)
        if not path:
            raise KubedagError(
                f'params.schema: "{name}" is not in the current directory, the working directory '
                "or the DAG file's directory."
            )
        return read_schema_file(path)
