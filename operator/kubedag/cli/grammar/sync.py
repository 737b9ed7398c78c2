"""Declares the commands that bring DAGs from elsewhere: `sync` from Git, `migrate` from Dagu."""

from kubedag.cli.grammar.options import (
    DAG_HELP,
    CommandGroup,
    add_dag_argument,
    add_output_option,
    add_path_argument,
)


def add_commands(commands: CommandGroup) -> None:
    _add_sync(commands)
    _add_migrate(commands)


def _add_sync(commands: CommandGroup) -> None:
    group = commands.add_group(
        "sync", "Keep DAGs in step with a Git repository", examples=["status -n team-alpha"]
    )

    status = group.add(
        "status", "Show where each DAG stands", handler="sync.status", examples=["-n team-alpha"]
    )
    add_output_option(status)

    pull = group.add(
        "pull",
        "Take what is new, in one namespace or in all",
        handler="sync.pull",
        examples=["-n team-alpha", ""],
    )
    add_output_option(pull)

    diff = group.add(
        "diff",
        "Show what publishing would change",
        handler="sync.diff",
        examples=["team-alpha/ingest"],
    )
    add_dag_argument(diff)

    publish = group.add(
        "publish",
        "Commit and push",
        handler="sync.publish",
        examples=['team-alpha/ingest -m "Retry twice"', "--all"],
    )
    publish.add_argument("target", metavar="DAG", nargs="?", help=DAG_HELP)
    publish.add_argument("--all", action="store_true", help="all that are modified or untracked")
    publish.add_argument("-m", "--message", default="", help="the commit's message")
    publish.add_argument(
        "--force", action="store_true", help="settle a conflict in the DAG's favour"
    )

    discard = group.add(
        "discard",
        "Go back to the repository's version",
        handler="sync.discard",
        examples=["team-alpha/ingest"],
    )
    add_dag_argument(discard)


def _add_migrate(commands: CommandGroup) -> None:
    parser = commands.add(
        "migrate",
        "Bring a Dagu installation over",
        handler="migrate.migrate",
        examples=["/var/lib/dagu --dry-run", "~ -n team-alpha"],
    )
    add_path_argument(
        parser, "home", metavar="DAGU_HOME", help="or the home of the user who ran Dagu"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--dry-run", action="store_true", help="only print the plan")
    add_path_argument(mode, "--output", metavar="DIR", help="only write manifests there")
    mode.add_argument(
        "--once", action="store_true", help="do nothing if a migration has finished here"
    )
