"""The commands for writing action packages."""

import sys
import tempfile
from argparse import Namespace
from pathlib import Path

from kubedag.cli.planning import base_config
from kubedag_runner.actions import package
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import actions_of
from kubedag_runner.loading.warnings import warnings
from kubedag_runner.names import resource_name

_MANIFEST = """apiVersion: v1alpha1
name: "{name}"
dag: workflow.yaml
inputs:
  type: object
  additionalProperties: false
  required: [who]
  properties:
    who: {{type: string, description: Whom to greet.}}
outputs:
  type: object
  required: [greeting]
  properties:
    greeting: {{type: string}}
"""
_WORKFLOW = """params:
  - {name: who, required: true}
steps:
  - id: greet
    run: ./scripts/greet.sh "${params.who}"
    stdout:
      outputs: {field: greeting}
"""
_SCRIPT = """#!/bin/sh
set -eu
printf 'Hello, %s!\\n' "$1"
"""
_USAGE = """Made the action {name} in {folder}. A workflow uses it as:

steps:
  - id: hello
    action: source:{path}@local
    with: {{who: world}}
  - depends: hello
    run: echo "${{hello.outputs.greeting}}\""""


def init(arguments: Namespace) -> None:
    folder = Path(arguments.directory)
    name = resource_name(folder.resolve().name)
    files = {
        package.MANIFEST: _MANIFEST.format(name=name),
        "workflow.yaml": _WORKFLOW,
        "scripts/greet.sh": _SCRIPT,
    }
    if taken := [folder / each for each in files if (folder / each).exists()]:
        raise KubedagError(f"{taken[0]} exists already, so nothing was written.")
    (folder / "scripts").mkdir(parents=True, exist_ok=True)
    for each, text in files.items():
        (folder / each).write_text(text)
    (folder / "scripts/greet.sh").chmod(0o755)
    print(
        _USAGE.format(
            name=name, folder=folder, path=folder if folder.is_absolute() else f"./{folder}"
        )
    )


def validate(arguments: Namespace) -> None:
    """As a run would get it: packed and unpacked."""
    folder, base = Path(arguments.directory), base_config(arguments)[0]
    if not folder.is_dir():
        raise KubedagError(f"{folder}: there is no such folder.")
    with tempfile.TemporaryDirectory() as scratch:
        package.pack(folder, archive := Path(scratch, "bundle"))
        package.unpack(archive, workspace := Path(scratch, "package"))
        found = package.load_package(workspace, actions_of(base), str(folder))
    for warning in warnings(found.definition, base, False):
        print(f"warning: {warning}", file=sys.stderr)
