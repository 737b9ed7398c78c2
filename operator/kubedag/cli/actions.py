"""Implements the `action` commands, which help to write an action package."""

import argparse
import tempfile
from pathlib import Path

from kubedag.cli import views
from kubedag.cli.inputs import load_base_config
from kubedag_runner.actions import package
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.definition import shared_actions_of
from kubedag_runner.loading.warnings import find_warnings
from kubedag_runner.names import to_resource_name
from kubedag_runner.workflow.ineffective import Role
from kubedag_runner.workflow.packages import MANIFEST_FILE

_EXAMPLE_MANIFEST = """apiVersion: v1alpha1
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
_EXAMPLE_WORKFLOW = """params:
  - {name: who, required: true}
steps:
  - id: greet
    run: ./scripts/greet.sh "${params.who}"
    stdout:
      outputs: {field: greeting}
"""
_EXAMPLE_SCRIPT = """#!/bin/sh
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


def init(arguments: argparse.Namespace) -> None:
    """Write a small working package into a folder, unless that would overwrite a file."""
    folder = Path(arguments.directory)
    name = to_resource_name(folder.resolve().name)
    script = folder / "scripts/greet.sh"
    files = {
        folder / MANIFEST_FILE: _EXAMPLE_MANIFEST.format(name=name),
        folder / "workflow.yaml": _EXAMPLE_WORKFLOW,
        script: _EXAMPLE_SCRIPT,
    }
    for path in files:
        if path.exists():
            raise KubedagError(f"{path} exists already, so nothing was written.")
    script.parent.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_text(text)
    script.chmod(0o755)

    source_path = folder if folder.is_absolute() else f"./{folder}"
    print(_USAGE.format(name=name, folder=folder, path=source_path))


def validate(arguments: argparse.Namespace) -> None:
    """Check a package in the form in which a run would get it: packed, and unpacked again."""
    folder = Path(arguments.directory)
    base, _ = load_base_config(arguments)
    if not folder.is_dir():
        raise KubedagError(f"{folder}: there is no such folder.")
    with tempfile.TemporaryDirectory() as scratch:
        bundle = Path(scratch, "bundle")
        workspace = Path(scratch, "package")
        package.pack(folder, bundle)
        package.unpack(bundle, workspace)
        loaded_package = package.load_package(workspace, shared_actions_of(base), str(folder))
    for warning in find_warnings(loaded_package.definition, base, role=Role.ACTION):
        views.print_warning(str(warning))
