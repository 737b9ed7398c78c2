"""Declares the commands that start, stop and show runs.

A handler in `runs` stands for the function of that name in `local_runs` or in `cluster_runs`.
`main` chooses between the two by the command's target.
"""

from argparse import ArgumentParser

from kubedag.cli.grammar.options import (
    DAG_HELP,
    FILE_OR_DAG_HELP,
    CommandGroup,
    add_base_option,
    add_dag_argument,
    add_default_working_dir_option,
    add_output_option,
    add_params_option,
    add_path_argument,
)

_STATUSES = ("queued", "running", "succeeded", "partially_succeeded", "failed", "aborted")


def add_commands(commands: CommandGroup) -> None:
    _add_start(commands)
    _add_enqueue(commands)
    _add_stop(commands)
    _add_retry(commands)
    _add_status(commands)
    _add_history(commands)
    _add_logs(commands)
    _add_artifacts(commands)
    _add_queues(commands)


def _add_start(commands: CommandGroup) -> None:
    parser = commands.add(
        "start",
        "Run a workflow, show its output, and exit with its result",
        handler="runs.start",
        examples=["etl.yaml", "team-alpha/ingest -- DAY=2030-01-31"],
    )
    _add_new_run_arguments(parser, FILE_OR_DAG_HELP)
    _add_detach_option(parser)
    local = parser.add_argument_group("for a file")
    add_default_working_dir_option(local)
    add_base_option(local)
    local.add_argument("--trigger-type", default="manual", help="sets ${context.trigger.type}")
    local.add_argument("--schedule-time", metavar="TIME", help="sets ${context.run.scheduled_at}")


def _add_enqueue(commands: CommandGroup) -> None:
    parser = commands.add(
        "enqueue",
        "Queue a run on the cluster, and print its ID",
        handler="cluster_runs.enqueue",
        examples=["team-alpha/ingest --queue nightly"],
    )
    _add_new_run_arguments(parser, DAG_HELP)


def _add_stop(commands: CommandGroup) -> None:
    parser = commands.add(
        "stop",
        "Stop a run, and run its handlers",
        handler="runs.stop",
        examples=["team-alpha/ingest"],
    )
    _add_existing_run_arguments(parser)
    _add_detach_option(parser)


def _add_retry(commands: CommandGroup) -> None:
    parser = commands.add(
        "retry",
        "Run again what did not succeed",
        handler="runs.retry",
        examples=["etl.yaml", "ingest -r ingest-x7k2p"],
    )
    _add_existing_run_arguments(parser)
    add_output_option(parser)
    _add_detach_option(parser)


def _add_status(commands: CommandGroup) -> None:
    parser = commands.add(
        "status",
        "Show a run and its steps",
        handler="runs.status",
        examples=["etl.yaml", "team-alpha/ingest -o json"],
    )
    _add_existing_run_arguments(parser)
    _add_attempt_option(parser)
    add_output_option(parser)


def _add_history(commands: CommandGroup) -> None:
    parser = commands.add(
        "history",
        "List runs, newest first, or delete them",
        handler="runs.history",
        examples=[
            "team-alpha/ingest --status failed",
            "etl.yaml --limit 5",
            "delete team-alpha/ingest --older-than 7d",
            "delete --all -n team-alpha",
        ],
    )
    # argparse has no optional subcommands, so `main` looks for `delete` among these words.
    add_path_argument(
        parser, "subject", metavar="[delete] DAG", nargs="*", help=f"{FILE_OR_DAG_HELP} (all)"
    )
    parser.add_argument("-r", "--run-id", help="only this run")
    parser.add_argument(
        "--status", action="append", choices=_STATUSES, help="only runs that stand so"
    )
    parser.add_argument(
        "--older-than", metavar="AGE", help="only runs created before, as 12h or 7d"
    )
    parser.add_argument("--limit", type=int, default=20, help="how many runs to list (20)")
    parser.add_argument("--all", action="store_true", help="delete every finished run")
    parser.add_argument("--local", action="store_true", help="the runs of all files, here")
    add_output_option(parser)


def _add_logs(commands: CommandGroup) -> None:
    parser = commands.add(
        "logs",
        "Print a run's output",
        handler="runs.logs",
        examples=["team-alpha/ingest -f", "etl.yaml --step load"],
    )
    _add_existing_run_arguments(parser)
    _add_attempt_option(parser)
    parser.add_argument("-s", "--step", help="only this step")
    parser.add_argument(
        "-f", "--follow", action="store_true", help="on the cluster: until the run ends"
    )
    parser.add_argument("--tail", type=int, metavar="N", help="the last lines of each stream")
    parser.add_argument("--since", metavar="WHEN", help="from an age such as 10m, or from a time")
    parser.add_argument("--timestamps", action="store_true", help="with each line's time, in UTC")
    parser.add_argument("--stream", choices=("stdout", "stderr"), help="only this one of the two")


def _add_artifacts(commands: CommandGroup) -> None:
    parser = commands.add(
        "artifacts",
        "List a run's artifacts, or print one",
        handler="cluster_runs.artifacts",
        examples=["ingest", "ingest report.md > report.md"],
    )
    _add_existing_run_arguments(parser, DAG_HELP)
    _add_attempt_option(parser)
    add_output_option(parser)
    parser.add_argument("path", nargs="?", help="an artifact")
    parser.add_argument("--sub-run", metavar="ID", help="those of this sub-DAG run")


def _add_queues(commands: CommandGroup) -> None:
    parser = commands.add(
        "queues",
        "List the queues, and what waits in them",
        handler="cluster_runs.queues",
        examples=["-n team-alpha"],
    )
    add_output_option(parser)


def _add_new_run_arguments(parser: ArgumentParser, dag_help: str) -> None:
    add_dag_argument(parser, dag_help)
    add_params_option(parser)
    parser.add_argument("-r", "--run-id", help="name the run")
    parser.add_argument("-q", "--queue", help="wait in this queue, on the cluster")
    add_output_option(parser)


def _add_existing_run_arguments(parser: ArgumentParser, dag_help: str = FILE_OR_DAG_HELP) -> None:
    add_dag_argument(parser, dag_help)
    parser.add_argument("-r", "--run-id", help="which run (the latest)")


def _add_detach_option(parser: ArgumentParser) -> None:
    parser.add_argument("-d", "--detach", action="store_true", help="on the cluster: do not wait")


def _add_attempt_option(parser: ArgumentParser) -> None:
    parser.add_argument("--attempt", type=int, default=0, help="which attempt (the last)")
