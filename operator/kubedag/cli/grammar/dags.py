"""Declares the commands that manage DAGs on the cluster, and their webhooks."""

from kubedag.cli.grammar.options import (
    FILE_HELP,
    CommandGroup,
    add_dag_argument,
    add_output_option,
    add_path_argument,
)

_DAG_COMMANDS = {
    "suspend": "Pause a DAG's schedule",
    "resume": "Let a DAG's schedule go on",
    "delete": "Delete a DAG. Its history stays",
}
_WEBHOOK_COMMANDS = {
    "create": "Make its webhook, and print the token this once",
    "rotate": "Replace its token",
    "get": "Show its webhook",
    "delete": "Remove its webhook",
}


def add_commands(commands: CommandGroup) -> None:
    _add_apply(commands)
    _add_list(commands)
    for name, summary in _DAG_COMMANDS.items():
        parser = commands.add(name, summary, handler=f"dags.{name}", examples=["team-alpha/ingest"])
        add_dag_argument(parser)
    _add_webhook(commands)


def _add_apply(commands: CommandGroup) -> None:
    parser = commands.add(
        "apply",
        "Create or update DAGs from files",
        handler="dags.apply",
        examples=["etl.yaml", "dags/ -n team-alpha"],
    )
    add_path_argument(
        parser, "files", metavar="PATH", nargs="*", help=f"{FILE_HELP}; or a folder of them"
    )
    add_path_argument(
        parser, "-f", "--filename", action="append", default=[], metavar="PATH", help="the same"
    )
    add_output_option(parser)


def _add_list(commands: CommandGroup) -> None:
    parser = commands.add(
        "list", "List DAGs", handler="dags.list_dags", examples=["-n team-alpha", "-A"]
    )
    add_output_option(parser)
    parser.add_argument(
        "-A", "--all-namespaces", action="store_true", help="in all that you may see"
    )
    parser.add_argument("-l", "--labels", default="", help="only those with these labels, as a,b=c")


def _add_webhook(commands: CommandGroup) -> None:
    group = commands.add_group(
        "webhook", "Let another system start a DAG", examples=["create team-alpha/ingest"]
    )
    for name, summary in _WEBHOOK_COMMANDS.items():
        parser = group.add(
            name, summary, handler=f"webhooks.{name}", examples=["team-alpha/ingest"]
        )
        add_output_option(parser)
        add_dag_argument(parser)
