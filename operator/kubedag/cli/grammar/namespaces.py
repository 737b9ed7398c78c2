"""Declares the `namespace` commands."""

from argparse import ArgumentParser

from kubedag.cli.grammar.options import (
    CommandGroup,
    add_output_option,
    add_path_argument,
)

_ROLES = ("viewer", "operator", "manager", "editor", "admin")
_SUBJECT_OPTIONS = {
    "--user": "a user",
    "--group": "a group",
    "--service-account": "NAME or NAMESPACE/NAME",
}


def add_commands(commands: CommandGroup) -> None:
    group = commands.add_group(
        "namespace",
        "Manage namespaces",
        examples=["list", "grant team-alpha viewer --user auditor"],
    )
    list_parser = group.add(
        "list", "List those that you may see", handler="namespaces.list_namespaces", examples=[""]
    )
    add_output_option(list_parser)
    _add_command(group, "get", "Show its settings and roles", "-o yaml")

    create = _add_command(
        group, "create", "Create one", '--description "Team Alpha" --default-queue main'
    )
    _add_settings_options(create)
    update = _add_command(
        group, "update", "Change its settings", "--default-working-dir /data/team-alpha"
    )
    _add_settings_options(update)
    _add_command(group, "delete", "Delete one that has no DAGs and no history", "")

    set_base_config = _add_command(
        group, "set-base-config", "Set what all its DAGs inherit", "--from-file base.yaml"
    )
    source = set_base_config.add_mutually_exclusive_group(required=True)
    add_path_argument(source, "--from-file", metavar="FILE", help="the base config")
    source.add_argument("--unset", action="store_true", help="go back to the global one")

    grant = _add_command(group, "grant", "Give a role in it", "manager --group alpha-developers")
    _add_role_arguments(grant)
    revoke = _add_command(group, "revoke", "Take a role away", "manager --group alpha-developers")
    _add_role_arguments(revoke)


def _add_command(group: CommandGroup, name: str, summary: str, example: str) -> ArgumentParser:
    """Add a command whose first argument is the name of a namespace."""
    function = name.replace("-", "_")
    parser = group.add(
        name, summary, handler=f"namespaces.{function}", examples=[f"team-alpha {example}"]
    )
    add_output_option(parser)
    parser.add_argument("name", metavar="NAME", help="the namespace")
    return parser


def _add_settings_options(parser: ArgumentParser) -> None:
    parser.add_argument("--description", help="whose namespace it is")
    parser.add_argument(
        "--default-queue",
        metavar="QUEUE",
        help="for a DAG that names none. It runs one at a time, unless its concurrency is set",
    )
    parser.add_argument(
        "--queue-concurrency",
        action="append",
        metavar="[QUEUE=]N",
        help="how many runs of that queue, or of the default queue, may be active at once",
    )
    parser.add_argument(
        "--default-working-dir",
        metavar="DIR",
        help="for a DAG that sets none. It is emptied for each run, unless it has a claim",
    )
    parser.add_argument(
        "--working-dir-claim",
        metavar="NAME",
        help="a PersistentVolumeClaim to mount at that directory, which keeps its files",
    )
    parser.add_argument(
        "--store-size",
        metavar="SIZE",
        help="its share of the run store, such as 5Gi. It takes a global admin",
    )
    parser.add_argument(
        "--max-finished-runs",
        metavar="N",
        help="how many finished DAGRuns it keeps in the cluster. The history keeps the rest",
    )


def _add_role_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("role", metavar="ROLE", choices=_ROLES, help=", ".join(_ROLES))
    for option, help_text in _SUBJECT_OPTIONS.items():
        parser.add_argument(option, action="append", default=[], metavar="NAME", help=help_text)
