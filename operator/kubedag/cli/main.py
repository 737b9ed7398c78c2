"""Parses the command line, calls the command's function, and turns errors into exit codes."""

import argparse
import os
import re
import sys
from importlib import import_module

from kubedag.cli.grammar import build_parser
from kubedag_runner.errors import KubedagError, describe_os_error
from kubedag_runner.names import DEFAULT_NAMESPACE, has_yaml_suffix
from kubedag_runner.system.startup import defer_garbage_collection

_LOCAL_MODULES = ("local_runs", "authoring", "actions", "migrate")
"""The modules whose commands are plain functions. The others' are async, and take a client too."""

_EXIT_FAILED = 1
_EXIT_USAGE = 2
_EXIT_INTERRUPTED = 130


def main(argv: list[str] | None = None) -> int:
    """Run one command, by default this process's own, and return its exit code."""
    if argv is None:
        defer_garbage_collection()
        argv = sys.argv[1:]
    separator = argv.index("--") if "--" in argv else len(argv)
    parser = build_parser(argv[0] if argv else "")
    arguments, unrecognized = parser.parse_known_args(argv[:separator] or ["--help"])
    if unrecognized:
        hint = ". Parameters come after --" if re.match(r"\w+=", unrecognized[0]) else ""
        print(f"kubedag: unrecognized arguments: {' '.join(unrecognized)}{hint}", file=sys.stderr)
        return _EXIT_USAGE
    arguments.param_words = argv[separator + 1 :]

    try:
        exit_code = _run_command(arguments)
        sys.stdout.flush()
        return exit_code or 0
    except KeyboardInterrupt:
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. Python's own flush at exit must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KubedagError as error:
        print(error, file=sys.stderr)
        return _EXIT_FAILED
    except OSError as error:
        print(describe_os_error(error), file=sys.stderr)
        return _EXIT_FAILED


def _run_command(arguments: argparse.Namespace) -> int | None:
    module_name, _, function_name = arguments.handler.partition(".")
    if function_name == "history":
        function_name = _parse_history_subject(arguments)
    if module_name == "runs":
        module_name = "local_runs" if _targets_this_machine(arguments) else "cluster_runs"
    function = getattr(import_module(f"kubedag.cli.{module_name}"), function_name)

    if module_name not in _LOCAL_MODULES:
        from kubedag.cli.server_client import run_on_cluster

        return run_on_cluster(function, arguments)
    if not arguments.namespace:
        # `convert` writes a namespace into the manifest only if one was given.
        arguments.namespace = None if function_name == "convert" else DEFAULT_NAMESPACE
    exit_code: int | None = function(arguments)
    return exit_code


def _parse_history_subject(arguments: argparse.Namespace) -> str:
    """Set `target` from the words of `history [delete] [DAG]`, and return the function's name."""
    is_deletion = arguments.subject[:1] == ["delete"]
    targets = arguments.subject[1:] if is_deletion else arguments.subject
    if len(targets) > 1:
        raise KubedagError("`kubedag history` takes one DAG, or none.")
    arguments.target = targets[0] if targets else None
    if not is_deletion:
        return "history"
    selects_runs = arguments.all or arguments.run_id or arguments.status or arguments.older_than
    if not selects_runs:
        raise KubedagError("Say which runs to delete: --run-id, --status, --older-than or --all.")
    return "delete_history"


def _targets_this_machine(arguments: argparse.Namespace) -> bool:
    """Return whether a command is about local runs. Only `history` can be without a target."""
    if arguments.target:
        return has_yaml_suffix(arguments.target)
    return arguments.local or not _is_cluster_configured(arguments)


def _is_cluster_configured(arguments: argparse.Namespace) -> bool:
    if arguments.kubeconfig or arguments.context or "KUBERNETES_SERVICE_HOST" in os.environ:
        return True
    kubeconfigs = (os.environ.get("KUBECONFIG") or "~/.kube/config").split(os.pathsep)
    return any(os.path.isfile(os.path.expanduser(path)) for path in kubeconfigs)
