"""Declares the commands and their options. Each module of this package adds one section."""

from argparse import ArgumentParser
from importlib import import_module

from kubedag.cli.grammar.options import CommandGroup, add_cluster_options
from kubedag_runner import __version__

_SECTIONS = ("runs", "operations", "dags", "namespaces", "sync", "authoring")
"""The modules that have an `add_commands`, in the order of `kubedag --help`."""


def build_parser(command: str = "") -> ArgumentParser:
    """Build the parser. Building takes time, so the sections after `command`'s are left out."""
    parser = ArgumentParser(prog="kubedag", description="Run workflows in Dagu's YAML format.")
    parser.add_argument("--version", action="version", version=f"kubedag {__version__}")
    add_cluster_options(parser, default=None)
    commands = CommandGroup(parser)
    for section in _SECTIONS:
        import_module(f"{__name__}.{section}").add_commands(commands)
        if command in commands:
            break
    return parser
