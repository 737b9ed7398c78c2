"""The command line: its grammar, and how errors reach the user."""

import os
import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib import import_module
from typing import Any

from kubedag_runner import __version__
from kubedag_runner.errors import KubedagError, explain_os_error

_FILE = "a Dagu file, or a manifest with a DAG resource"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="kubedag", description="Run workflows in Dagu's YAML format.")
    parser.add_argument("--version", action="version", version=f"kubedag {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, module: str, summary: str, *examples: str) -> ArgumentParser:
        epilog = "examples:\n" + "\n".join(f"  kubedag {name} {each}" for each in examples)
        sub: ArgumentParser = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=RawDescriptionHelpFormatter,
        )
        sub.set_defaults(handler=(module, name))
        return sub

    start = command("start", "runs", "Run a workflow", "etl.yaml", "etl.yaml -- DAY=2030-01-31")
    _inputs(start)
    start.add_argument("-r", "--run-id", help="name the run")
    start.add_argument("--trigger-type", default="manual", help="sets ${context.trigger.type}")
    start.add_argument("--schedule-time", metavar="TIME", help="sets ${context.run.scheduled_at}")

    _inputs(command("dry", "authoring", "Show what would run, and where", "etl.yaml"))

    validate = command(
        "validate", "authoring", "Check workflows without running them", "dags/*.yaml"
    )
    validate.add_argument("files", metavar="FILE", nargs="+", help=_FILE)
    validate.add_argument(
        "--show-unresolved",
        action="store_true",
        help="also list references that only a run can fill",
    )
    _base(validate)

    status = command("status", "runs", "Show a run and its steps", "etl.yaml", "etl.yaml -o json")
    _run(status)
    _output(status)

    history = command("history", "runs", "List runs, newest first", "etl.yaml --limit 5")
    _run(history, nargs="?")
    _output(history)
    history.add_argument("--limit", type=int, default=20, help="how many runs to list (20)")

    logs = command("logs", "runs", "Print a run's output", "etl.yaml", "etl.yaml --step load")
    _run(logs)
    logs.add_argument("-s", "--step", help="only this step")

    _run(command("stop", "runs", "Stop a run, and run its handlers", "etl.yaml"))
    _run(command("retry", "runs", "Run again what did not succeed", "etl.yaml"))

    convert = command(
        "convert",
        "authoring",
        "Print a Dagu file as a DAG resource",
        "etl.yaml | kubectl apply -f -",
    )
    convert.add_argument("target", metavar="FILE", help="a Dagu file")
    convert.add_argument("-n", "--namespace", help="the resource's namespace")

    command("schema", "authoring", "Print a JSON Schema for editors", "> kubedag.schema.json")
    return parser


def _namespace(parser: ArgumentParser) -> None:
    parser.add_argument("-n", "--namespace", default="default", help="the namespace (default)")


def _base(parser: ArgumentParser) -> None:
    _namespace(parser)
    parser.add_argument("--base", metavar="FILE", help="the base config")


def _inputs(parser: ArgumentParser) -> None:
    parser.add_argument("target", metavar="FILE", help=_FILE)
    parser.add_argument(
        "-p", "--params", metavar="TEXT", help='as "A=1 B=2" or JSON. Or put them after --'
    )
    parser.add_argument("--default-working-dir", metavar="DIR", help="for a DAG that sets none")
    _base(parser)


def _run(parser: ArgumentParser, **target: Any) -> None:
    parser.add_argument("target", metavar="FILE", help=_FILE, **target)
    parser.add_argument("-r", "--run-id", help="which run (the latest)")
    _namespace(parser)


def _output(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", "--format", choices=("table", "json", "yaml"), default="table"
    )


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    cut = argv.index("--") if "--" in argv else len(argv)
    arguments = build_parser().parse_args(argv[:cut] or ["--help"])
    arguments.words = argv[cut + 1 :]
    module, name = arguments.handler
    try:
        code: int | None = getattr(import_module(f"kubedag.cli.{module}"), name)(arguments)
        sys.stdout.flush()
        return code or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KubedagError, OSError) as error:
        print(explain_os_error(error) if isinstance(error, OSError) else error, file=sys.stderr)
        return 1
