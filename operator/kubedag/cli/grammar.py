"""The commands and their options."""

from argparse import SUPPRESS, Action, ArgumentParser, RawDescriptionHelpFormatter
from typing import Any

from kubedag_runner import __version__

_FILE = "a Dagu file, or a manifest with a DAG resource"
_DAG = "NAMESPACE/NAME or NAME, on the cluster"
_EITHER = f"a .yaml file, here; or {_DAG}"
_PHASES = ("queued", "running", "succeeded", "partially_succeeded", "failed", "aborted")
_ROLES = ("viewer", "operator", "manager", "editor", "admin")
_FILES = {
    "bash": "_shtab_compgen_files",
    "zsh": "_files",
    "tcsh": "f",
    "fish": "(__fish_complete_path)",
}


class _Commands:
    def __init__(self, parser: ArgumentParser, prefix: str = "") -> None:
        self._all = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
        self._prefix = prefix

    def add(self, name: str, handler: str, summary: str, *examples: str) -> ArgumentParser:
        """`handler` is a module, or `module.function` where the function has another name."""
        lines = [f"  kubedag {self._prefix}{name} {each}".rstrip() for each in examples]
        parser: ArgumentParser = self._all.add_parser(
            name,
            help=summary,
            description=summary,
            epilog="\n".join(["examples:", *lines]),
            formatter_class=RawDescriptionHelpFormatter,
        )
        module, _, function = handler.partition(".")
        parser.set_defaults(handler=(module, function or name.replace("-", "_")))
        _where(parser, SUPPRESS)
        return parser

    def has(self, name: str) -> bool:
        return name in self._all.choices

    def group(self, name: str, summary: str, *examples: str) -> "_Commands":
        return _Commands(self.add(name, "", summary, *examples), f"{name} ")


def build_parser(wanted: str = "") -> ArgumentParser:
    """Each command takes time to build, so it stops once the wanted one is there."""
    parser = ArgumentParser(prog="kubedag", description="Run workflows in Dagu's YAML format.")
    parser.add_argument("--version", action="version", version=f"kubedag {__version__}")
    _where(parser, None)
    commands = _Commands(parser)
    for add in (
        _running,
        _reading,
        _operating,
        _agent,
        _dags,
        _webhooks,
        _namespaces,
        _moving,
        _actions,
        _authoring,
    ):
        if not commands.has(wanted):
            add(commands)
    return parser


def _where(parser: ArgumentParser, default: Any) -> None:
    """They may stand before the command or after it."""
    options = parser.add_argument_group("where")
    options.add_argument("-n", "--namespace", default=default, help="the namespace (default)")
    options.add_argument("--context", default=default, help="the kubeconfig's context")
    _file(
        options.add_argument("--kubeconfig", default=default, metavar="FILE", help="the kubeconfig")
    )


def _file(action: Action) -> None:
    vars(action)["complete"] = _FILES


def _target(parser: ArgumentParser, meaning: str) -> None:
    _file(
        parser.add_argument("target", metavar="FILE" if meaning == _FILE else "DAG", help=meaning)
    )


def _output(parser: ArgumentParser) -> ArgumentParser:
    formats = ("table", "json", "yaml")
    parser.add_argument(
        "-o", "--output", "--format", choices=formats, default="table", help="how to print"
    )
    return parser


def _params(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-p", "--params", metavar="TEXT", help='as "A=1 B=2" or JSON. Or put them after --'
    )


def _base(parser: Any) -> None:
    _file(parser.add_argument("--base", metavar="FILE", help="the base config"))


def _local_inputs(parser: Any) -> None:
    parser.add_argument("--default-working-dir", metavar="DIR", help="for a DAG that sets none")
    _base(parser)


def _new_run(parser: ArgumentParser, meaning: str) -> None:
    _target(parser, meaning)
    _params(parser)
    parser.add_argument("-r", "--run-id", help="name the run")
    parser.add_argument("-q", "--queue", help="wait in this queue, on the cluster")
    _output(parser)


def _one_run(parser: ArgumentParser, meaning: str = _EITHER) -> ArgumentParser:
    _target(parser, meaning)
    parser.add_argument("-r", "--run-id", help="which run (the latest)")
    return parser


def _detach(parser: ArgumentParser) -> None:
    parser.add_argument("-d", "--detach", action="store_true", help="on the cluster: do not wait")


def _attempt(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("--attempt", type=int, default=0, help="which attempt (the last)")
    return parser


def _running(commands: _Commands) -> None:
    start = commands.add(
        "start",
        "runs",
        "Run a workflow, show its output, and exit with its result",
        "etl.yaml",
        "team-alpha/ingest -- DAY=2030-01-31",
    )
    _new_run(start, _EITHER)
    _detach(start)
    here = start.add_argument_group("for a file")
    _local_inputs(here)
    here.add_argument("--trigger-type", default="manual", help="sets ${context.trigger.type}")
    here.add_argument("--schedule-time", metavar="TIME", help="sets ${context.run.scheduled_at}")
    summary = "Queue a run on the cluster, and print its ID"
    _new_run(
        commands.add("enqueue", "cluster_runs", summary, "team-alpha/ingest --queue nightly"), _DAG
    )
    _detach(
        _one_run(
            commands.add("stop", "runs", "Stop a run, and run its handlers", "team-alpha/ingest")
        )
    )
    retry = commands.add(
        "retry", "runs", "Run again what did not succeed", "etl.yaml", "ingest -r ingest-x7k2p"
    )
    _detach(_output(_one_run(retry)))


def _reading(commands: _Commands) -> None:
    status = commands.add(
        "status", "runs", "Show a run and its steps", "etl.yaml", "team-alpha/ingest -o json"
    )
    _output(_attempt(_one_run(status)))

    history = commands.add(
        "history",
        "runs",
        "List runs, newest first, or delete them",
        "team-alpha/ingest --status failed",
        "etl.yaml --limit 5",
        "delete team-alpha/ingest --older-than 7d",
        "delete --all -n team-alpha",
    )
    _file(
        history.add_argument("subject", metavar="[delete] DAG", nargs="*", help=f"{_EITHER} (all)")
    )
    history.add_argument("-r", "--run-id", help="only this run")
    history.add_argument(
        "--status", action="append", choices=_PHASES, help="only runs that stand so"
    )
    history.add_argument(
        "--older-than", metavar="AGE", help="only runs created before, as 12h or 7d"
    )
    history.add_argument("--limit", type=int, default=20, help="how many runs to list (20)")
    history.add_argument("--all", action="store_true", help="delete every finished run")
    history.add_argument("--local", action="store_true", help="the runs of all files, here")
    _output(history)

    logs = commands.add(
        "logs", "runs", "Print a run's output", "team-alpha/ingest -f", "etl.yaml --step load"
    )
    _attempt(_one_run(logs)).add_argument("-s", "--step", help="only this step")
    logs.add_argument(
        "-f", "--follow", action="store_true", help="on the cluster: until the run ends"
    )
    logs.add_argument(
        "--tail", type=int, metavar="N", help="on the cluster: the last lines of each log"
    )

    artifacts = commands.add(
        "artifacts",
        "cluster_runs",
        "List a run's artifacts, or print one",
        "ingest",
        "ingest report.md > report.md",
    )
    _output(_attempt(_one_run(artifacts, _DAG))).add_argument("path", nargs="?", help="an artifact")
    artifacts.add_argument("--sub-run", metavar="ID", help="those of this sub-DAG run")
    _output(
        commands.add(
            "queues", "cluster_runs", "List the queues, and what waits in them", "-n team-alpha"
        )
    )


def _operating(commands: _Commands) -> None:
    ui = commands.add("ui", "ui", "Open the web UI, signed in", "", "-n team-alpha")
    ui.add_argument("--port", type=int, default=0, help="on this machine (any free one)")
    ui.add_argument("--no-browser", action="store_true", help="only print its address")
    commands.add("doctor", "doctor", "Check the installation, and say how to fix it", "")


def _agent(commands: _Commands) -> None:
    agent = commands.add(
        "agent", "agent", "Talk to the agent", "-n team-alpha", '"Why did ingest fail?"', "--list"
    )
    agent.add_argument("message", nargs="?", help="say only this, and end")
    agent.add_argument(
        "-c", "--continue", dest="conversation", metavar="ID", help="go on with a conversation"
    )
    agent.add_argument(
        "--list", action="store_true", help="list your conversations, in all namespaces"
    )
    audit = _output(
        commands.add("audit", "audit", "Show who changed what", "-n team-alpha --limit 200")
    )
    audit.add_argument("--limit", type=int, default=50, help="how many records (50)")


def _dags(commands: _Commands) -> None:
    apply = commands.add(
        "apply", "dags", "Create or update DAGs from files", "etl.yaml", "dags/ -n team-alpha"
    )
    _file(
        apply.add_argument("files", metavar="PATH", nargs="*", help=f"{_FILE}; or a folder of them")
    )
    _file(
        apply.add_argument(
            "-f", "--filename", action="append", default=[], metavar="PATH", help="the same"
        )
    )
    _output(apply)
    listing = _output(commands.add("list", "dags.list_dags", "List DAGs", "-n team-alpha", "-A"))
    listing.add_argument(
        "-A", "--all-namespaces", action="store_true", help="in all that you may see"
    )
    listing.add_argument(
        "-l", "--labels", default="", help="only those with these labels, as a,b=c"
    )
    for name, summary in (
        ("suspend", "Pause a DAG's schedule"),
        ("resume", "Let a DAG's schedule go on"),
        ("delete", "Delete a DAG. Its history stays"),
    ):
        _target(commands.add(name, "dags", summary, "team-alpha/ingest"), _DAG)


def _webhooks(commands: _Commands) -> None:
    group = commands.group("webhook", "Let another system start a DAG", "create team-alpha/ingest")
    for name, summary in (
        ("create", "Make its webhook, and print the token this once"),
        ("rotate", "Replace its token"),
        ("get", "Show its webhook"),
        ("delete", "Remove its webhook"),
    ):
        _target(_output(group.add(name, "webhooks", summary, "team-alpha/ingest")), _DAG)


def _namespaces(commands: _Commands) -> None:
    group = commands.group(
        "namespace", "Manage namespaces", "list", "grant team-alpha viewer --user auditor"
    )

    def add(name: str, summary: str, example: str) -> ArgumentParser:
        parser = _output(group.add(name, "namespaces", summary, f"team-alpha {example}"))
        parser.add_argument("name", metavar="NAME", help="the namespace")
        return parser

    _output(group.add("list", "namespaces.list_namespaces", "List those that you may see", ""))
    add("get", "Show its settings and roles", "-o yaml")
    for parser in (
        add("create", "Create one", '--description "Team Alpha" --default-queue main'),
        add("update", "Change its settings", "--default-working-dir /data/team-alpha"),
    ):
        parser.add_argument("--description", help="whose namespace it is")
        parser.add_argument("--default-queue", metavar="QUEUE", help="for a DAG that names none")
        parser.add_argument("--default-working-dir", metavar="DIR", help="for a DAG that sets none")
    add("delete", "Delete one that has no DAGs and no history", "")
    base = add("set-base-config", "Set what all its DAGs inherit", "--from-file base.yaml")
    source = base.add_mutually_exclusive_group(required=True)
    _file(source.add_argument("--from-file", metavar="FILE", help="the base config"))
    source.add_argument("--unset", action="store_true", help="go back to the global one")
    for parser in (
        add("grant", "Give a role in it", "manager --group alpha-developers"),
        add("revoke", "Take a role away", "manager --group alpha-developers"),
    ):
        parser.add_argument("role", metavar="ROLE", choices=_ROLES, help=", ".join(_ROLES))
        for kind, meaning in (
            ("user", "a user"),
            ("group", "a group"),
            ("service-account", "NAME or NAMESPACE/NAME"),
        ):
            parser.add_argument(
                f"--{kind}", action="append", default=[], metavar="NAME", help=meaning
            )


def _moving(commands: _Commands) -> None:
    group = commands.group(
        "sync", "Keep DAGs in step with a Git repository", "status -n team-alpha"
    )
    _output(group.add("status", "sync", "Show where each DAG stands", "-n team-alpha"))
    _output(
        group.add(
            "pull", "sync", "Take what is new, in one namespace or in all", "-n team-alpha", ""
        )
    )
    _target(
        group.add("diff", "sync", "Show what publishing would change", "team-alpha/ingest"), _DAG
    )
    publish = group.add(
        "publish", "sync", "Commit and push", 'team-alpha/ingest -m "Retry twice"', "--all"
    )
    publish.add_argument("target", metavar="DAG", nargs="?", help=_DAG)
    publish.add_argument("--all", action="store_true", help="all that are modified or untracked")
    publish.add_argument("-m", "--message", default="", help="the commit's message")
    publish.add_argument(
        "--force", action="store_true", help="settle a conflict in the DAG's favour"
    )
    _target(
        group.add("discard", "sync", "Go back to the repository's version", "team-alpha/ingest"),
        _DAG,
    )

    migrate = commands.add(
        "migrate",
        "migrate",
        "Bring a Dagu installation over",
        "/var/lib/dagu --dry-run",
        "~ -n team-alpha",
    )
    _file(
        migrate.add_argument(
            "home", metavar="DAGU_HOME", help="or the home of the user who ran Dagu"
        )
    )
    instead = migrate.add_mutually_exclusive_group()
    instead.add_argument("--dry-run", action="store_true", help="only print the plan")
    _file(instead.add_argument("--output", metavar="DIR", help="only write manifests there"))
    instead.add_argument(
        "--once", action="store_true", help="do nothing if a migration has finished here"
    )


def _actions(commands: _Commands) -> None:
    group = commands.group("action", "Write an action package", "init actions/notify")
    init = group.add("init", "actions", "Start one", "actions/notify")
    validate = group.add("validate", "actions", "Check one without running it", "actions/notify")
    for parser in (init, validate):
        _file(
            parser.add_argument(
                "directory", metavar="DIR", nargs="?", default=".", help="its folder (this one)"
            )
        )
    _base(validate)


def _authoring(commands: _Commands) -> None:
    validate = commands.add(
        "validate", "authoring", "Check workflows without running them", "dags/*.yaml"
    )
    _file(validate.add_argument("files", metavar="FILE", nargs="+", help=_FILE))
    validate.add_argument(
        "--show-unresolved",
        action="store_true",
        help="also list references that only a run can fill",
    )
    _base(validate)
    dry = commands.add("dry", "authoring", "Show what would run, and where", "etl.yaml")
    _target(dry, _FILE)
    _params(dry)
    _local_inputs(dry)
    summary = "Print a Dagu file as a DAG resource"
    _target(commands.add("convert", "authoring", summary, "etl.yaml | kubectl apply -f -"), _FILE)
    commands.add("schema", "authoring", "Print a JSON Schema for editors", "> kubedag.schema.json")
    completion = commands.add(
        "completion", "authoring", "Print a shell's completion script", "bash >> ~/.bashrc"
    )
    completion.add_argument("shell", choices=("bash", "zsh", "fish", "tcsh"), help="your shell")
