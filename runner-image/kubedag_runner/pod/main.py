"""The runner's command line in a pod."""

import asyncio
import json
import sys
from argparse import ArgumentParser, Namespace

from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.pod.reporter import leave_result
from kubedag_runner.pod.runner import Assignment, PodRunner
from kubedag_runner.pod.server_client import StoreSettings
from kubedag_runner.records.record import Outcome, Phase


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="kubedag-runner", description="Runs one DAGRun, inside its pod.", allow_abbrev=False
    )
    parser.add_argument("--namespace", default="", help="the namespace of the run")
    parser.add_argument("--run", default="", help="the name of the DAGRun")
    parser.add_argument("--attempt", type=int, default=1)
    parser.add_argument("--will-be-retried", action="store_true", help="a failure is not final")
    parser.add_argument("--may-resume", action="store_true", help="another pod can take over")
    parser.add_argument(
        "--lasting-workspace", action="store_true", help="it is the run's own volume"
    )
    parser.add_argument("--store", default="", help="how to reach the run store, as JSON")
    parser.add_argument(
        "--keep", action="append", default=[], metavar="DIR", help="goes with the pod"
    )
    parser.add_argument(
        "--containers", default="{}", help="the pod's volumes and standby containers"
    )
    parser.add_argument("--seed", nargs="+", metavar="DIR", help="only fill scratch directories")
    return parser


async def _run(arguments: Namespace) -> int:
    if not (arguments.namespace and arguments.run and arguments.store):
        raise KubedagError("A runner does not start without --namespace, --run and --store.")
    assignment = Assignment(
        arguments.namespace,
        arguments.run,
        arguments.attempt,
        arguments.will_be_retried,
        StoreSettings.from_json(arguments.store),
        arguments.keep,
        json.loads(arguments.containers),
        arguments.may_resume,
        arguments.lasting_workspace,
    )
    return int(not (await PodRunner(assignment).work()).phase.is_success)


def main() -> int:
    # A newer control plane may say more.
    arguments, _ = _parser().parse_known_args()
    try:
        if arguments.seed:
            from kubedag_runner.pod.scratch import seed

            seed(arguments.seed)
            return 0
        return asyncio.run(_run(arguments))
    except (KubedagError, OSError) as error:
        message = explain_os_error(error) if isinstance(error, OSError) else str(error)
        print(message, file=sys.stderr)
        leave_result(Phase.FAILED, Outcome.SETUP_FAILED, message)
        return 1
