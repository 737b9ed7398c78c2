"""Translates the format's legacy spellings into the current ones.

The models, and everything that uses them, know only the current spellings.
"""

import re
from collections.abc import Set
from itertools import count
from typing import Any

from kubedag_runner.values.arguments import split_named_values
from kubedag_runner.values.scope import VARIABLE_PATTERN
from kubedag_runner.values.scripts import QUOTED_VARIABLE
from kubedag_runner.values.text import as_list, as_text, parse_json

RawMapping = dict[str, Any]
"""A part of a workflow as plain data, before it is validated."""

BARE_WORD = re.compile(r"[A-Za-z0-9][\w.-]*")
"""A `run` of this form may be the legacy way to call a sub-DAG by its name."""
RENAMED_IN_DAG = {"tags": "labels", "precondition": "preconditions"}
RENAMED_IN_STEP = {"dir": "working_dir", "precondition": "preconditions", "config": "with"}
LEGACY_STEP_FIELDS = frozenset(
    [
        "command",
        "script",
        "call",
        "params",
        "executor",
        "exec",
        "type",
        "shell",
        "shell_args",
        "shell_packages",
        "args",
    ]
)
_NESTED_SECTIONS = frozenset(
    [
        "handler_on",
        "defaults",
        "continue_on",
        "retry_policy",
        "repeat_policy",
        "parallel",
        "foreach",
        "artifacts",
        "container",
        "ssh",
        "mail_on",
        "error_mail",
        "info_mail",
    ]
)
_SHELL_FIELDS = ("shell", "shell_args", "shell_packages")
_LEGACY_WORK_FIELDS = ("command", "script", "call", "executor")
_SHELL_EXECUTORS = ("", "command", "shell")
_ACTION_BY_EXECUTOR = {
    "dag": "dag.run",
    "subworkflow": "dag.run",
    "parallel": "dag.run",
    "docker": "docker.run",
    "container": "container.run",
    "ssh": "ssh.run",
    "k8s": "k8s.run",
    "kubernetes": "kubernetes.run",
    "http": "http.request",
    "jq": "jq.filter",
    "log": "log.write",
    "template": "template.render",
    "mail": "mail.send",
    "router": "router.route",
}
# With these executors, `command` names the operation: `file` and `copy` become `file.copy`.
_EXECUTORS_WITH_OPERATIONS = ("file", "wait", "git", "artifact")
_HTTP_SETTINGS = frozenset(
    [
        "headers",
        "query",
        "body",
        "form",
        "files",
        "timeout",
        "silent",
        "debug",
        "json",
        "format",
        "output",
        "skip_tls_verify",
    ]
)
_RENAMED_IN_SECTION = {"cancel": "abort", "variable": "items"}
_RENAMED_IN_CONFIG = {"ip": "host", "skip_tlsverify": "skip_tls_verify"}


def to_snake_case(key: str) -> str:
    """Convert a camelCase key to snake_case."""
    return key if key.islower() else re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", key).lower()


def normalize_dag_keys(raw: RawMapping) -> RawMapping:
    """Return a workflow's top level with the current spelling of each key."""
    return _normalize_keys(raw, RENAMED_IN_DAG)


def normalize_step_keys(raw: Any) -> RawMapping:
    """Return a step with the current spelling of each key. A bare value is its command."""
    return _normalize_keys(raw, RENAMED_IN_STEP) if isinstance(raw, dict) else {"command": raw}


def _normalize_keys(raw: RawMapping, renamed: dict[str, str]) -> RawMapping:
    """Put the keys in snake_case, rename them, and drop the nulls that Kubernetes would drop."""
    result: RawMapping = {}
    for key, value in raw.items():
        if value is None and key not in ("outputs", "run"):
            continue
        name = to_snake_case(key)
        if name == "precondition":
            value = [_rename_key(item, "command", "condition") for item in as_list(value)]
        name = renamed.get(name, name)
        if name in _NESTED_SECTIONS and isinstance(value, dict):
            value = _normalize_keys(value, _RENAMED_IN_SECTION)
        # Of two spellings of one field, one keeps its key, and is later refused as unknown.
        is_duplicate = name in result or (name != key and name in raw)
        result[key if is_duplicate else name] = value
    return result


def _rename_key(item: Any, old_key: str, new_key: str) -> Any:
    if not isinstance(item, dict):
        return item
    return {new_key if key == old_key else key: value for key, value in item.items()}


def is_legacy_style(steps: list[RawMapping], document_names: Set[str]) -> bool:
    """Return whether the steps are written as when a file without `depends` ran in order."""
    has_legacy_step = False
    for step in steps:
        calls_sub_dag = _is_legacy_sub_dag_call(step, document_names)
        if ("run" in step or "action" in step) and not calls_sub_dag:
            return False
        if calls_sub_dag or any(key in step for key in _LEGACY_WORK_FIELDS):
            has_legacy_step = True
    # A `run: name` without `params` is also valid in the current format, so it proves nothing.
    is_ambiguous = all("run" in step and "params" not in step for step in steps)
    return has_legacy_step and not is_ambiguous


def _is_legacy_sub_dag_call(step: RawMapping, document_names: Set[str]) -> bool:
    """Return whether the step's `run` is the name of a sub-DAG, and not a command."""
    target = step.get("run")
    is_one_word = isinstance(target, str) and len(target.split()) == 1
    if not is_one_word or "container" in step:
        return False
    return "params" in step or "parallel" in step or target in document_names


def modernize_step(step: RawMapping, document_names: Set[str], variables: Set[str]) -> RawMapping:
    """Rewrite a step's legacy `command`, `script`, `call` or `executor` as `run` or `action`.

    `variables` are the names that the workflow declares. A step that mixes a legacy field with
    `run` or `action` raises ValueError.
    """
    step = dict(step)
    executor = step.pop("executor", None) or step.pop("type", "")
    if isinstance(executor, dict):
        if executor.get("config"):
            step["with"] = executor["config"]
        executor = executor.get("type", "")
    if _is_legacy_sub_dag_call(step, document_names):
        step["call"] = step.pop("run")
    elif executor in ("dag", "subworkflow") and "command" in step:
        step["call"] = step.pop("command")

    legacy_fields = [key for key in ("command", "script", "call", "exec") if key in step]
    current_fields = [key for key in ("run", "action") if key in step]
    if current_fields and (legacy_fields or executor):
        legacy_field = legacy_fields[0] if legacy_fields else "executor"
        raise ValueError(f"has both {current_fields[0]} and {legacy_field}. Keep one of them.")

    if "call" in step:
        inputs = {"dag": step.pop("call")} | _pop_fields(step, "params")
        return step | {"action": "dag.run", "with": inputs}
    if "exec" in step:
        if len(legacy_fields) > 1:
            return step  # The model refuses its fields as unknown.
        inputs = step.pop("exec")
        return step | {"action": "exec", "with": inputs}
    if executor not in _SHELL_EXECUTORS:
        return _convert_executor(step, str(executor))
    return step if "action" in step else _convert_command(step, variables)


def _convert_executor(step: RawMapping, executor: str) -> RawMapping:
    """Rewrite an executor as an action. Its `config`, `command` and `script` become `with`."""
    action = _ACTION_BY_EXECUTOR.get(executor, executor)
    config = step.get("with", {})
    command = step.pop("command", None)
    script = step.pop("script", None)
    args = step.pop("args", None)
    if not isinstance(config, dict):
        return step | {"action": action}
    inputs = _normalize_config_keys(config)
    inputs |= _pop_fields(step, "shell", "value", "routes")
    if isinstance(command, str) and isinstance(args, list):
        command += _format_args(args)

    if executor == "sftp":
        action = f"sftp.{inputs.pop('direction', 'upload')}"
    elif executor in _EXECUTORS_WITH_OPERATIONS and command:
        action = f"{executor}.{command}"
    elif executor == "http":
        _add_http_inputs(inputs, command, script)
    else:
        inputs |= _convert_command_and_script(executor, command, script)
    return step | {"action": action, "with": inputs}


def _add_http_inputs(inputs: RawMapping, command: Any, script: Any) -> None:
    """Add the inputs of `http.request`: the command is `[METHOD] URL`, the script its settings."""
    if script:
        inputs |= _parse_http_script(script)
    words = [word.strip("\"'") for word in str(command or "").split(maxsplit=1)]
    if words:
        inputs["url"] = words[-1]
    if len(words) == 2:
        inputs["method"] = words[0]


def _parse_http_script(script: Any) -> RawMapping:
    """Return the settings in a script. One that is not a JSON object of settings is the body."""
    parsed = parse_json(as_text(script))
    if isinstance(parsed, dict) and parsed:
        settings = _normalize_config_keys(parsed)
        if settings.keys() <= _HTTP_SETTINGS:
            return settings
    return {"body": script}


def _normalize_config_keys(config: RawMapping) -> RawMapping:
    inputs = {}
    for key, value in config.items():
        name = to_snake_case(key)
        inputs[_RENAMED_IN_CONFIG.get(name, name)] = value
    return inputs


def _convert_command_and_script(executor: str, command: Any, script: Any) -> RawMapping:
    """Return the inputs that an executor's `command` and `script` stand for."""
    inputs = {}
    if executor == "jq":
        inputs["filter"] = command or "."
        if script:
            inputs["data"] = script
    elif executor == "template":
        if script:
            inputs["template"] = script
    elif script:
        inputs["command"] = script
        if command:
            inputs["shell"] = command
    elif command:
        inputs["command"] = command
    return inputs


def _convert_command(step: RawMapping, variables: Set[str]) -> RawMapping:
    """Rewrite `command` and `script` as `run`. Beside a script, the command is its interpreter."""
    shell_inputs = _pop_fields(step, *_SHELL_FIELDS)
    if isinstance(step.get("script"), str):
        script = step.pop("script")
        if "command" in step:
            interpreter = step.pop("command")
            shell_inputs["shell"] = interpreter
            is_posix_shell = re.match(r"(\S*/)?(ba|da|z|k|a)?sh\b", str(interpreter))
            if not is_posix_shell:
                own_variables = {name for name, _ in list_declarations(step.get("env", [])) if name}
                script = _rewrite_variables_as_references(script, variables | own_variables)
        # A line break is what makes `run` a script.
        step["run"] = script if "\n" in script else script + "\n"
    elif "command" in step:
        step["run"] = step.pop("command")
        if isinstance(step["run"], str) and isinstance(step.get("args"), list):
            step["run"] += _format_args(step.pop("args"))
    inputs = step.get("with", {})
    if shell_inputs and isinstance(inputs, dict):
        step["with"] = shell_inputs | inputs
    return step


def _pop_fields(step: RawMapping, *keys: str) -> RawMapping:
    return {key: step.pop(key) for key in keys if key in step}


def _format_args(args: list[Any]) -> str:
    return "".join(f' "{argument}"' for argument in args)


def _rewrite_variables_as_references(script: str, variables: Set[str]) -> str:
    """Rewrite `$NAME` as `${env.NAME}`, for a script whose interpreter would not expand it.

    Dagu filled the workflow's variables into a script for any interpreter. `"${NAME}"` is left,
    because the runner fills that in with its quotes escaped.
    """

    def rewrite(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        is_known = name in variables or name.startswith("DAG_")
        is_whole_string = QUOTED_VARIABLE.match(script, match.start())
        return f"${{env.{name}}}" if is_known and not is_whole_string else match[0]

    name = rf"{VARIABLE_PATTERN}|\d"
    return re.sub(rf"(?<!\\)\$(?:\{{({name})\}}|({name}))", rewrite, script)


def list_declarations(value: Any) -> list[tuple[str | None, Any]]:
    """Return the names and values in `env` or `params`, however they are written."""
    if isinstance(value, str):
        return list(split_named_values(value))
    pairs: list[tuple[str | None, Any]] = []
    for item in as_list(value):
        if isinstance(item, dict):
            is_declaration = isinstance(item.get("name"), str) and len(item) > 1
            if is_declaration:
                pairs.append((item["name"], item.get("value", item.get("default"))))
            else:
                pairs += item.items()
        elif isinstance(item, str):
            name, equals, text = item.partition("=")
            pairs.append((name, text) if equals else (None, item))
    return pairs


def convert_backticks_to_eval(raw: RawMapping) -> RawMapping:
    """Rewrite each declared value that has backticks as `eval`.

    In a legacy file, a command in backticks ran wherever a value was declared.
    """
    raw = dict(raw)
    if "env" in raw:
        raw["env"] = _convert_declarations(raw["env"], literal_key="value")
    if "params" in raw:
        raw["params"] = _convert_declarations(raw["params"], literal_key="default")
    if isinstance(raw.get("preconditions"), list):
        raw["preconditions"] = [_convert_condition(item) for item in raw["preconditions"]]
    if "repeat_policy" in raw:
        raw["repeat_policy"] = _convert_condition(raw["repeat_policy"])
    return raw


def _convert_declarations(declared: Any, literal_key: str) -> Any:
    pairs = list_declarations(declared)
    uses_long_form = any(isinstance(item, dict) and "name" in item for item in as_list(declared))
    if uses_long_form or not any(_has_backticks(value) for _, value in pairs):
        return declared
    positions = count(1)
    entries = []
    for name, value in pairs:
        key = "eval" if _has_backticks(value) else literal_key
        entries.append({"name": name or str(next(positions)), key: value})
    return entries


def _convert_condition(condition: Any) -> Any:
    is_comparison = isinstance(condition, dict) and "expected" in condition
    if is_comparison and _has_backticks(condition.get("condition")):
        return _rename_key(condition, "condition", "eval")
    return condition


def _has_backticks(value: Any) -> bool:
    return isinstance(value, str) and value.count("`") >= 2
