"""Declares the commands that help to write workflows and action packages."""

from kubedag.cli.grammar.options import (
    FILE_HELP,
    CommandGroup,
    add_base_option,
    add_default_working_dir_option,
    add_file_argument,
    add_params_option,
    add_path_argument,
)


def add_commands(commands: CommandGroup) -> None:
    _add_action(commands)

    validate = commands.add(
        "validate",
        "Check workflows without running them",
        handler="authoring.validate",
        examples=["dags/*.yaml"],
    )
    add_path_argument(validate, "files", metavar="FILE", nargs="+", help=FILE_HELP)
    validate.add_argument(
        "--show-unresolved",
        action="store_true",
        help="also list references that only a run can fill",
    )
    add_base_option(validate)

    dry = commands.add(
        "dry", "Show what would run, and where", handler="authoring.dry", examples=["etl.yaml"]
    )
    add_file_argument(dry)
    add_params_option(dry)
    add_default_working_dir_option(dry)
    add_base_option(dry)

    convert = commands.add(
        "convert",
        "Print a Dagu file as a DAG resource",
        handler="authoring.convert",
        examples=["etl.yaml | kubectl apply -f -"],
    )
    add_file_argument(convert)

    commands.add(
        "schema",
        "Print a JSON Schema for editors",
        handler="authoring.schema",
        examples=["> kubedag.schema.json"],
    )

    completion = commands.add(
        "completion",
        "Print a shell's completion script",
        handler="authoring.completion",
        examples=["bash >> ~/.bashrc"],
    )
    completion.add_argument("shell", choices=("bash", "zsh", "fish", "tcsh"), help="your shell")


def _add_action(commands: CommandGroup) -> None:
    group = commands.add_group(
        "action", "Write an action package", examples=["init actions/notify"]
    )
    init = group.add("init", "Start one", handler="actions.init", examples=["actions/notify"])
    validate = group.add(
        "validate",
        "Check one without running it",
        handler="actions.validate",
        examples=["actions/notify"],
    )
    for parser in (init, validate):
        add_path_argument(
            parser, "directory", metavar="DIR", nargs="?", default=".", help="its folder (this one)"
        )
    add_base_option(validate)
