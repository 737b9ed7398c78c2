"""The commands for writing workflows. None of them runs a step."""

import asyncio
import json
import sys
import tempfile
from argparse import Namespace
from collections import deque
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.grammar import build_parser
from kubedag.cli.planning import base_config, file_of, local_plan
from kubedag.resources.conversion import convert_file
from kubedag.resources.editor_schema import editor_schema
from kubedag.resources.manifests import to_yaml
from kubedag.resources.runner import runner_problems
from kubedag_runner.engine.dry import Planned, plan_steps
from kubedag_runner.engine.request import root_request
from kubedag_runner.engine.run import Run
from kubedag_runner.engine.session import Session
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import actions_of
from kubedag_runner.loading.files import load_file
from kubedag_runner.loading.warnings import warnings
from kubedag_runner.local.host import LocalHost
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.workflow.problems import Invalid


def validate(arguments: Namespace) -> int:
    base, failed = base_config(arguments)[0], False
    for file in arguments.files:
        try:
            for definition in load_file(Path(file), actions_of(base)):
                if problems := runner_problems(definition):
                    raise Invalid(problems)
                for warning in warnings(definition, base, arguments.show_unresolved):
                    print(f"warning: {warning}", file=sys.stderr)
        except KubedagError as error:
            print(error, file=sys.stderr)
            failed = True
    return int(failed)


def dry(arguments: Namespace) -> None:
    plan = local_plan(arguments)

    async def planned(scratch: Path) -> list[Planned]:
        session = Session(plan, LocalHost(plan, scratch / "workspace", deque()), Console())
        run = Run(session, root_request(session, "dry", RunFolder(scratch), 1))
        return [each async for each in plan_steps(run)]

    with tempfile.TemporaryDirectory() as scratch:
        steps = asyncio.run(planned(Path(scratch)))
    rows = [
        (
            "  " * each.depth + each.step.name,
            ", ".join(each.step.depends) or "-",
            str(each.directory.path).replace(scratch, "<run>"),
            each.directory.rule,
        )
        for each in steps
    ]
    views.table(("STEP", "AFTER", "DIRECTORY", "RULE"), rows)
    for each in steps:
        if each.note:
            print(
                f"note: the sub-DAG of {each.step.name} is not shown. {each.note}", file=sys.stderr
            )


def convert(arguments: Namespace) -> None:
    conversion = convert_file(file_of(arguments.target), arguments.namespace)
    for note in conversion.notes:
        print(f"warning: {note}", file=sys.stderr)
    print("---\n".join(map(to_yaml, conversion.resources)), end="")


def schema(_arguments: Namespace) -> None:
    print(json.dumps(editor_schema(), indent=2))


def completion(arguments: Namespace) -> None:
    import shtab

    print(shtab.complete(build_parser(), arguments.shell))
