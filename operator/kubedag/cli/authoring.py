"""Implements the commands that help to write workflows. None of them runs a step."""

import argparse
import asyncio
import json
import sys
import tempfile
from collections import deque
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.grammar import build_parser
from kubedag.cli.inputs import build_local_plan, load_base_config, workflow_path
from kubedag.resources.conversion import convert_file
from kubedag.resources.editor_schema import editor_schema
from kubedag.resources.runner import find_runner_problems
from kubedag.resources.yaml_writer import to_yaml
from kubedag_runner.engine.dry_run import PlannedStep, plan_steps
from kubedag_runner.engine.request import root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import shared_actions_of
from kubedag_runner.loading.files import find_dag_file, load_file
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import check_subfolder_calls
from kubedag_runner.loading.warnings import find_warnings
from kubedag_runner.local.host import LocalHost
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.problems import InvalidWorkflowError


def validate(arguments: argparse.Namespace) -> int:
    """Print the errors and warnings of every file, and fail if any file has an error."""
    base, _ = load_base_config(arguments)
    exit_code = 0
    for file in arguments.files:
        try:
            _validate_file(Path(file), base, arguments.show_unresolved)
        except KubedagError as error:
            print(error, file=sys.stderr)
            exit_code = 1
    return exit_code


def _validate_file(path: Path, base: Workflow | None, show_unresolved: bool) -> None:
    definitions = load_file(path, shared_actions_of(base))

    def dag_exists(name: str) -> bool:
        is_in_manifest = any(definition.name == name for definition in definitions)
        return is_in_manifest or find_dag_file(path.parent, name) is not None

    for definition in definitions:
        check_subfolder_calls(definition)
        problems = find_runner_problems(definition)
        if problems:
            raise InvalidWorkflowError(problems)
        for warning in find_warnings(
            definition, base, dag_exists=dag_exists, include_uncertain=show_unresolved
        ):
            views.print_warning(str(warning))


def dry(arguments: argparse.Namespace) -> None:
    """Print each step with the directory that it would run in, and the rule that chose it."""
    plan = build_local_plan(arguments)
    with tempfile.TemporaryDirectory() as run_folder:
        planned_steps = asyncio.run(_plan_steps(plan, Path(run_folder)))
    rows = [
        (
            "  " * planned.depth + planned.step.name,
            ", ".join(planned.step.depends) or "-",
            str(planned.directory.path).replace(run_folder, "<run>"),
            planned.directory.rule,
        )
        for planned in planned_steps
    ]
    views.print_table(("STEP", "AFTER", "DIRECTORY", "RULE"), rows)
    for planned in planned_steps:
        if planned.note:
            note = f"note: the sub-DAG of {planned.step.name} is not shown. {planned.note}"
            print(note, file=sys.stderr)


async def _plan_steps(plan: Plan, run_folder: Path) -> list[PlannedStep]:
    host = LocalHost(plan, run_folder / "workspace", queued_runs=deque())
    session = Session(plan, host, Console())
    run = Run(session, root_request(session, "dry", RunFolder(run_folder), attempt=1))
    return [planned async for planned in plan_steps(run)]


def convert(arguments: argparse.Namespace) -> None:
    """Print a Dagu file, and the files that it calls, as DAG resources."""
    conversion = convert_file(workflow_path(arguments.target), arguments.namespace)
    for note in conversion.notes:
        views.print_warning(note)
    documents = [to_yaml(resource) for resource in conversion.resources]
    print("---\n".join(documents), end="")


def schema(_arguments: argparse.Namespace) -> None:
    """Print the JSON Schema of a workflow file."""
    print(json.dumps(editor_schema(), indent=2))


def completion(arguments: argparse.Namespace) -> None:
    """Print a shell's completion script."""
    import shtab

    print(shtab.complete(build_parser(), arguments.shell))
