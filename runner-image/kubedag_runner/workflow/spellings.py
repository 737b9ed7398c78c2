"""Translates the older spellings of the format into today's. Nothing behind this knows them."""

import re
from collections.abc import Set
from typing import Any

from kubedag_runner.values.arguments import split_words
from kubedag_runner.values.scope import VARIABLE

Raw = dict[str, Any]

BARE_WORD = re.compile(r"[A-Za-z0-9][\w.-]*")
RENAMED_IN_DAG = {"tags": "labels", "precondition": "preconditions"}
RENAMED_IN_STEP = {"dir": "working_dir", "precondition": "preconditions", "config": "with"}
OLD_STEP_FIELDS = frozenset(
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
_NESTED = frozenset(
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
_SHELL_KEYS = ("shell", "shell_args", "shell_packages")
_OLD_WORK = ("command", "script", "call", "executor")
_PLAIN_EXECUTORS = ("", "command", "shell")
_ACTION_OF_EXECUTOR = {
    **dict.fromkeys(("dag", "subworkflow", "parallel"), "dag.run"),
    **{name: f"{name}.run" for name in ("docker", "container", "ssh", "k8s", "kubernetes")},
    "http": "http.request",
    "jq": "jq.filter",
    "log": "log.write",
    "template": "template.render",
    "mail": "mail.send",
    "router": "router.route",
}
_RENAMED_IN_CONFIG = {"ip": "host", "skip_tlsverify": "skip_tls_verify"}


def snake(key: str) -> str:
    return key if key.islower() else re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", key).lower()


def _respell(raw: Raw, renamed: dict[str, str]) -> Raw:
    """Keys in snake_case, and without the empty values that Kubernetes would drop."""
    result: Raw = {}
    for key, value in raw.items():
        if value is None and key not in ("outputs", "run"):
            continue
        name = snake(key)
        if name == "precondition":
            value = [_old_condition(item) for item in _as_list(value)]
        name = renamed.get(name, name)
        if name in _NESTED and isinstance(value, dict):
            value = _respell(value, {"cancel": "abort", "variable": "items"})
        # Two spellings of one field: the second keeps its own, and is then refused as unknown.
        result[key if name in result or (name != key and name in raw) else name] = value
    return result


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _old_condition(item: Any) -> Any:
    if isinstance(item, dict):
        return {"condition" if key == "command" else key: value for key, value in item.items()}
    return item


def modern_dag(raw: Raw) -> Raw:
    return _respell(raw, RENAMED_IN_DAG)


def respell_step(raw: Any) -> Raw:
    return _respell(raw, RENAMED_IN_STEP) if isinstance(raw, dict) else {"command": raw}


def is_old_style(steps: list[Raw], documents: Set[str]) -> bool:
    """Whether the steps are written as they were when a file without `depends` ran in order."""
    old = [any(key in step for key in _OLD_WORK) or _calls(step, documents) for step in steps]
    new = [("run" in s or "action" in s) and not _calls(s, documents) for s in steps]
    return any(old) and not any(new) and any("run" not in s or "params" in s for s in steps)


def _calls(step: Raw, documents: Set[str]) -> bool:
    target = step.get("run")
    if not isinstance(target, str) or len(target.split()) != 1 or "container" in step:
        return False
    return "params" in step or "parallel" in step or target in documents


def modern_step(step: Raw, documents: Set[str], variables: Set[str]) -> Raw:
    """`variables` are those that the workflow declares. Raises ValueError for a contradiction."""
    step = dict(step)
    executor = step.pop("executor", None) or step.pop("type", "")
    if isinstance(executor, dict):
        step |= {"with": executor["config"]} if executor.get("config") else {}
        executor = executor.get("type", "")
    if _calls(step, documents):
        step["call"] = step.pop("run")
    elif executor in ("dag", "subworkflow") and "command" in step:
        step["call"] = step.pop("command")
    old: list[str] = [key for key in ("command", "script", "call", "exec") if key in step]
    if (old or executor) and (new := [key for key in ("run", "action") if key in step]):
        raise ValueError(f"has both {new[0]} and {(old or ['executor'])[0]}. Keep one of them.")
    if "call" in step:
        inputs = {"dag": step.pop("call")} | _take(step, "params")
        return step | {"action": "dag.run", "with": inputs}
    if "exec" in step:
        return step | {"action": "exec", "with": step.pop("exec")} if len(old) == 1 else step
    if executor not in _PLAIN_EXECUTORS:
        return _modern_action(step, str(executor))
    return _modern_command(step, variables) if "action" not in step else step


def _modern_action(step: Raw, executor: str) -> Raw:
    """An executor's `config`, `command` and `script` all become `with`."""
    action, config = _ACTION_OF_EXECUTOR.get(executor, executor), step.get("with", {})
    command, script, args = (step.pop(key, None) for key in ("command", "script", "args"))
    if not isinstance(config, dict):
        return step | {"action": action}
    inputs = {_RENAMED_IN_CONFIG.get(snake(k), snake(k)): v for k, v in config.items()}
    inputs |= _take(step, "shell", "value", "routes")
    if isinstance(command, str) and isinstance(args, list):
        command += "".join(f' "{argument}"' for argument in args)
    if executor == "http":
        inputs |= {"format": "json"} if inputs.pop("json", False) else {}
        words = [word.strip("\"'") for word in str(command or "").split(None, 1)]
        inputs |= dict(zip(("url", "method"), words[::-1], strict=False))
        inputs |= {"body": script} if script else {}
    elif executor == "jq":
        inputs |= {"filter": command or "."} | ({"data": script} if script else {})
    elif executor == "template":
        inputs |= {"template": script} if script else {}
    elif executor == "sftp":
        action = f"sftp.{inputs.pop('direction', 'upload')}"
    elif executor in ("file", "wait", "git", "artifact") and command:
        action = f"{executor}.{command}"
    elif script:
        inputs |= {"command": script} | ({"shell": command} if command else {})
    elif command:
        inputs["command"] = command
    return step | {"action": action, "with": inputs}


def _take(step: Raw, *keys: str) -> Raw:
    return {key: step.pop(key) for key in keys if key in step}


def _modern_command(step: Raw, variables: Set[str]) -> Raw:
    shell = _take(step, *_SHELL_KEYS)
    if isinstance(script := step.get("script"), str):
        del step["script"]
        if "command" in step:
            shell["shell"] = step.pop("command")
            if not re.match(r"(\S*/)?(ba|da|z|k|a)?sh\b", str(shell["shell"])):
                script = _as_references(script, variables)
        step["run"] = script if "\n" in script else script + "\n"
    elif "command" in step:
        step["run"] = step.pop("command")
        if isinstance(step["run"], str) and isinstance(step.get("args"), list):
            step["run"] += "".join(f' "{argument}"' for argument in step.pop("args"))
    if shell and isinstance(step.get("with", {}), dict):
        step["with"] = shell | step.get("with", {})
    return step


def _as_references(script: str, variables: Set[str]) -> str:
    """Dagu filled the workflow's variables into a script for any interpreter."""

    def reference(found: re.Match[str]) -> str:
        name = found[1] or found[2]
        return f"${{env.{name}}}" if name in variables or name.startswith("DAG_") else found[0]

    return re.sub(rf"(?<!\\)\$(?:\{{({VARIABLE})\}}|({VARIABLE}))", reference, script)


def pairs_in(value: Any) -> list[tuple[str | None, Any]]:
    """The names and values in `env` or `params`, however they are written."""
    if isinstance(value, str):
        return list(split_words(value))
    pairs: list[tuple[str | None, Any]] = []
    for item in _as_list(value):
        if isinstance(item, dict) and isinstance(item.get("name"), str) and len(item) > 1:
            pairs.append((item["name"], item.get("value", item.get("default"))))
        elif isinstance(item, dict):
            pairs += item.items()
        elif isinstance(item, str):
            name, equals, text = item.partition("=")
            pairs.append((name, text) if equals else (None, item))
    return pairs


def run_backticks(raw: Raw) -> Raw:
    """In an old-style file, a command in backticks ran wherever a value was declared."""
    raw = dict(raw)
    for key, literal in (("env", "value"), ("params", "default")):
        pairs = pairs_in(raw.get(key, []))
        is_plain = not any(isinstance(i, dict) and "name" in i for i in _as_list(raw.get(key, [])))
        if is_plain and any(_has_backticks(value) for _, value in pairs):
            positions = iter(range(1, len(pairs) + 1))
            raw[key] = [
                {"name": name or str(next(positions)), "eval" if _has_backticks(v) else literal: v}
                for name, v in pairs
            ]
    if isinstance(raw.get("preconditions"), list):
        raw["preconditions"] = [_evaluated(item) for item in raw["preconditions"]]
    if "repeat_policy" in raw:
        raw["repeat_policy"] = _evaluated(raw["repeat_policy"])
    return raw


def _has_backticks(value: Any) -> bool:
    return isinstance(value, str) and value.count("`") >= 2


def _evaluated(check: Any) -> Any:
    if isinstance(check, dict) and "expected" in check and _has_backticks(check.get("condition")):
        return {"eval" if key == "condition" else key: value for key, value in check.items()}
    return check
