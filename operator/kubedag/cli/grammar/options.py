"""Adds commands to a parser, and defines the options that several of them share."""

from argparse import SUPPRESS, ArgumentParser, RawDescriptionHelpFormatter, _ActionsContainer
from collections.abc import Sequence
from typing import Any

FILE_HELP = "a Dagu file, or a manifest with a DAG resource"
DAG_HELP = "NAMESPACE/NAME or NAME, on the cluster"
FILE_OR_DAG_HELP = f"a .yaml file, here; or {DAG_HELP}"

_FILE_COMPLETERS = {
    "bash": "_shtab_compgen_files",
    "zsh": "_files",
    "tcsh": "f",
    "fish": "(__fish_complete_path)",
}
"""How shtab completes a path in each shell. They are spelt out to avoid importing it."""


class CommandGroup:
    """The commands of `kubedag`, or the subcommands of one such as `kubedag sync`."""

    def __init__(self, parser: ArgumentParser, invocation: str = "kubedag") -> None:
        self._subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
        self._invocation = invocation

    def __contains__(self, name: str) -> bool:
        return name in self._subparsers.choices

    def add(
        self, name: str, summary: str, *, handler: str, examples: Sequence[str]
    ) -> ArgumentParser:
        """Add a command, and return its parser.

        `handler` is the `module.function` in `kubedag.cli` that implements it. Each example has the
        words that follow the command's name.
        """
        example_lines = [f"  {self._invocation} {name} {words}".rstrip() for words in examples]
        parser: ArgumentParser = self._subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            epilog="\n".join(["examples:", *example_lines]),
            formatter_class=RawDescriptionHelpFormatter,
        )
        parser.set_defaults(handler=handler)
        # A default here would overwrite a value that was given before the command.
        add_cluster_options(parser, default=SUPPRESS)
        return parser

    def add_group(self, name: str, summary: str, *, examples: Sequence[str]) -> "CommandGroup":
        """Add a command that only has subcommands."""
        parser = self.add(name, summary, handler="", examples=examples)
        return CommandGroup(parser, f"{self._invocation} {name}")


def add_path_argument(parser: _ActionsContainer, *names: str, **settings: Any) -> None:
    """Add an argument for which a shell completes file names."""
    action = parser.add_argument(*names, **settings)
    vars(action)["complete"] = _FILE_COMPLETERS


def add_cluster_options(parser: ArgumentParser, default: Any) -> None:
    """Add kubectl's usual options, which may stand before the command or after it."""
    group = parser.add_argument_group("where")
    group.add_argument("-n", "--namespace", default=default, help="the namespace (default)")
    group.add_argument("--context", default=default, help="the kubeconfig's context")
    add_path_argument(group, "--kubeconfig", default=default, metavar="FILE", help="the kubeconfig")


def add_dag_argument(parser: ArgumentParser, help_text: str = DAG_HELP) -> None:
    add_path_argument(parser, "target", metavar="DAG", help=help_text)


def add_file_argument(parser: ArgumentParser) -> None:
    add_path_argument(parser, "target", metavar="FILE", help=FILE_HELP)


def add_output_option(parser: ArgumentParser) -> None:
    formats = ("table", "json", "yaml")
    parser.add_argument(
        "-o", "--output", "--format", choices=formats, default="table", help="how to print"
    )


def add_params_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-p", "--params", metavar="TEXT", help='as "A=1 B=2" or JSON. Or put them after --'
    )


def add_base_option(parser: _ActionsContainer) -> None:
    add_path_argument(parser, "--base", metavar="FILE", help="the base config")


def add_default_working_dir_option(parser: _ActionsContainer) -> None:
    parser.add_argument("--default-working-dir", metavar="DIR", help="for a DAG that sets none")
