"""Prints, as JSON, the interfaces of the kubedag that Python finds: this one, or a release.

It may use only what every release has.
"""

import argparse
import contextlib
import io
import json
import sys
from importlib import import_module
from unittest import mock

import kubedag
from kubedag.cli.main import main
from kubedag.server.app import create_app, document


def command_line_parser():
    """Return the parser that `kubedag` gives its arguments to."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        main(["--help"])
    return parse.call_args.args[0]


def commands(parser, prefix="kubedag"):
    """Yield each command, and each of its flags and arguments with the values that it takes."""
    yield prefix
    positionals = 0
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from commands(subparser, f"{prefix} {name}")
            continue
        positionals += not action.option_strings
        for name in action.option_strings or [f"<argument {positionals}>"]:
            yield f"{prefix} {name} nargs={action.nargs}"
            for choice in action.choices or []:
                yield f"{prefix} {name} {choice}"


def routes(app):
    """Yield every route, also those for pods, which the OpenAPI document leaves out."""
    for route in app.routes:
        for method in getattr(route, "methods", None) or []:
            yield f"{method} {route.path}"


def workflow_schema():
    with (
        contextlib.redirect_stdout(io.StringIO()) as output,
        mock.patch.object(sys, "argv", ["kubedag"]),
    ):
        main(["schema"])
    return json.loads(output.getvalue())


def public_python_names():
    """Yield the documented names, and the public members that a step type can use."""
    contract = import_module("kubedag_runner.steps.contract")
    classes = {
        "Action": contract.Action,
        "Running": contract.Running,
        "KubedagError": import_module("kubedag_runner.errors").KubedagError,
    }
    for class_name, public_class in classes.items():
        for member in {*dir(public_class), *getattr(public_class, "__annotations__", {})}:
            if not member.startswith("_"):
                yield f"{class_name}.{member}"
    if import_module("kubedag_runner.workflow.fields").Text:
        yield "Text"


if __name__ == "__main__":
    application = create_app()
    description = {
        "location": kubedag.__file__,
        "commands": sorted(commands(command_line_parser())),
        "routes": sorted(routes(application)),
        "openapi": document(application),
        "workflow_schema": workflow_schema(),
        "python": sorted(public_python_names()),
    }
    print(json.dumps(description))
