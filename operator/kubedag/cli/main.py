"""The command line's entrypoint: which function a command means, and how errors reach the user."""

import os
import re
import sys
from argparse import Namespace
from importlib import import_module

from kubedag.cli.grammar import build_parser
from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.names import is_file_name
from kubedag_runner.system.startup import defer_garbage_collection


def _is_local(arguments: Namespace) -> bool:
    if arguments.target:
        return is_file_name(arguments.target)
    chosen = arguments.kubeconfig or arguments.context or "KUBERNETES_SERVICE_HOST" in os.environ
    paths = (os.environ.get("KUBECONFIG") or "~/.kube/config").split(os.pathsep)
    has_cluster = chosen or any(os.path.isfile(os.path.expanduser(path)) for path in paths)
    return bool(arguments.local or not has_cluster)


def _run(arguments: Namespace) -> int | None:
    module, name = arguments.handler
    if name == "history":
        name = _history_command(arguments)
    if module == "runs":
        module = "local_runs" if _is_local(arguments) else "cluster_runs"
    function = getattr(import_module(f"kubedag.cli.{module}"), name)
    if module in ("local_runs", "authoring", "actions", "migrate"):
        arguments.namespace = arguments.namespace or (None if name == "convert" else "default")
        code: int | None = function(arguments)
        return code
    from kubedag.cli.server_client import run_on_cluster

    return run_on_cluster(function, arguments)


def _history_command(arguments: Namespace) -> str:
    is_deletion = arguments.subject[:1] == ["delete"]
    targets = arguments.subject[is_deletion:]
    if len(targets) > 1:
        raise KubedagError("`kubedag history` takes one DAG, or none.")
    arguments.target = targets[0] if targets else None
    if is_deletion and not (
        arguments.all or arguments.run_id or arguments.status or arguments.older_than
    ):
        raise KubedagError("Say which runs to delete: --run-id, --status, --older-than or --all.")
    return "delete_history" if is_deletion else "history"


def main(argv: list[str] | None = None) -> int:
    if argv is None:
        defer_garbage_collection()
        argv = sys.argv[1:]
    cut = argv.index("--") if "--" in argv else len(argv)
    parser = build_parser(argv[0] if argv else "")
    arguments, extra = parser.parse_known_args(argv[:cut] or ["--help"])
    if extra:
        hint = ". Parameters come after --" if re.match(r"\w+=", extra[0]) else ""
        print(f"kubedag: unrecognized arguments: {' '.join(extra)}{hint}", file=sys.stderr)
        return 2
    arguments.words = argv[cut + 1 :]
    try:
        code = _run(arguments)
        sys.stdout.flush()
        return code or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (KubedagError, OSError) as error:
        print(explain_os_error(error) if isinstance(error, OSError) else error, file=sys.stderr)
        return 1
