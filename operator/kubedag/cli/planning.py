"""From the command line's arguments to the plan of a local run."""

import os
from argparse import Namespace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import actions_of
from kubedag_runner.loading.files import load_base, load_file
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local.home import base_config_path
from kubedag_runner.names import check_namespace, is_file_name
from kubedag_runner.values.arguments import Arguments, from_command_line, from_value
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.schedule import duration


def file_of(target: str) -> Path:
    if not is_file_name(target):
        raise KubedagError(
            f'"{target}" is not a workflow file: its name must end in .yaml or .yml.'
        )
    return Path(target)


def base_config(arguments: Namespace) -> tuple[Workflow | None, dict[str, Any] | None]:
    path = base_config_path(check_namespace(arguments.namespace), arguments.base)
    return load_base(path) if path else (None, None)


def given_params(arguments: Namespace) -> Arguments:
    if arguments.params is not None and arguments.words:
        raise KubedagError("Give parameters with --params or after --, not both.")
    if arguments.params is not None:
        return from_value(arguments.params)
    return from_command_line(arguments.words)


def local_plan(arguments: Namespace) -> Plan:
    base, base_data = base_config(arguments)
    definitions = load_file(file_of(arguments.target), actions_of(base))
    given, inherited = given_params(arguments), arguments.default_working_dir
    plan = Plan(
        arguments.namespace,
        [definition.source for definition in definitions],
        params=given.values,
        params_json=given.json,
        base=base_data,
        package_rules={"github_mirror": os.environ.get("KUBEDAG_GITHUB_MIRROR", "")},
        inherited_dir=os.path.abspath(os.path.expanduser(inherited)) if inherited else "",
    )
    return plan.remember(*definitions)


def created_before(arguments: Namespace) -> datetime | None:
    if not arguments.older_than:
        return None
    try:
        return datetime.now(UTC) - duration(arguments.older_than)
    except (ValueError, OverflowError):
        raise KubedagError("--older-than takes an age such as 12h or 7d.") from None
