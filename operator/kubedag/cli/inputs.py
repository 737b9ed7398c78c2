"""Turns the arguments that several commands share into values, and into a local run's plan."""

import argparse
import os
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import shared_actions_of
from kubedag_runner.loading.files import load_base_file, load_file
from kubedag_runner.loading.plan import Plan
from kubedag_runner.local.home import base_config_path
from kubedag_runner.names import check_namespace, has_yaml_suffix
from kubedag_runner.values.arguments import Arguments, parse_arguments, parse_command_line
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.schedule import parse_duration


def workflow_path(target: str) -> Path:
    """Return a command's target as a path, and fail if it is not the name of a workflow file."""
    if not has_yaml_suffix(target):
        raise KubedagError(
            f'"{target}" is not a workflow file: its name must end in .yaml or .yml.'
        )
    return Path(target)


def load_base_config(
    arguments: argparse.Namespace,
) -> tuple[Workflow | None, dict[str, Any] | None]:
    """Return the local base config, if there is one, as a workflow and as plain data."""
    path = base_config_path(check_namespace(arguments.namespace), arguments.base)
    return load_base_file(path) if path else (None, None)


def parse_params(arguments: argparse.Namespace) -> Arguments:
    """Return the run's parameters, from `--params` or from the words after `--`."""
    if arguments.params is None:
        return parse_command_line(arguments.param_words)
    if arguments.param_words:
        raise KubedagError("Give parameters with --params or after --, not both.")
    return parse_arguments(arguments.params)


def parse_older_than(arguments: argparse.Namespace) -> datetime | None:
    """Return the time before which `--older-than` selects runs, if it was given."""
    if not arguments.older_than:
        return None
    try:
        return datetime.now(UTC) - parse_duration(arguments.older_than)
    except (ValueError, OverflowError):
        raise KubedagError("--older-than takes an age such as 12h or 7d.") from None


def parse_tail(arguments: argparse.Namespace) -> int | None:
    """Return the number of lines for `--tail`. As in kubectl, a negative one means all."""
    tail: int | None = arguments.tail
    return None if tail is None or tail < 0 else tail


def parse_since(arguments: argparse.Namespace) -> datetime | None:
    """Return the time that `--since` names, if it was given. One without a zone is local."""
    if not arguments.since:
        return None
    with suppress(ValueError, OverflowError):
        return datetime.now(UTC) - parse_duration(arguments.since)
    with suppress(ValueError, OverflowError):
        return datetime.fromisoformat(arguments.since).astimezone(UTC)
    raise KubedagError("--since takes an age such as 10m, or a time such as 2030-01-31T08:00:00Z.")


def build_local_plan(arguments: argparse.Namespace) -> Plan:
    """Load the command's workflow file, and return the plan for running it on this machine."""
    base, base_data = load_base_config(arguments)
    definitions = load_file(workflow_path(arguments.target), shared_actions_of(base))
    params = parse_params(arguments)
    inherited_directory = ""
    if arguments.default_working_dir:
        inherited_directory = os.path.abspath(os.path.expanduser(arguments.default_working_dir))
    plan = Plan(
        arguments.namespace,
        [definition.source for definition in definitions],
        params=params.values,
        params_json=params.json,
        base=base_data,
        package_rules={"github_mirror": os.environ.get("KUBEDAG_GITHUB_MIRROR", "")},
        inherited_dir=inherited_directory,
    )
    return plan.cache_definitions(*definitions)
