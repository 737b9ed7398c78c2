"""The runner image's entrypoint."""

import asyncio
import gzip
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from kubedag_runner.engine.run import Run, root_request
from kubedag_runner.engine.session import Session
from kubedag_runner.engine.signals import Stopper
from kubedag_runner.errors import KubedagError, explain_os_error
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout
from kubedag_runner.pod.api import Api
from kubedag_runner.pod.host import PodHost
from kubedag_runner.pod.reporter import Reporter, leave_result
from kubedag_runner.records.console import Console
from kubedag_runner.records.folder import RunFolder
from kubedag_runner.records.record import Outcome, Phase


def _parser() -> ArgumentParser:
    parser = ArgumentParser(prog="kubedag-runner", description="Runs one DAGRun, inside its pod.")
    parser.add_argument("--namespace", default="", help="the namespace of the run")
    parser.add_argument("--run", default="", help="the name of the DAGRun")
    parser.add_argument("--attempt", type=int, default=1)
    parser.add_argument("--will-be-retried", action="store_true", help="a failure is not final")
    parser.add_argument("--seed", nargs="+", metavar="DIR", help="only fill scratch directories")
    return parser


async def _run(arguments: Namespace) -> int:
    if not (arguments.namespace and arguments.run):
        raise KubedagError("A runner does not start without --namespace and --run.")
    api = Api(arguments.namespace)
    plan = Plan.from_json(gzip.decompress(Path(layout.PLAN, layout.PLAN_KEY).read_bytes()))
    if plan.namespace != arguments.namespace:
        raise KubedagError(f'The plan was made for the namespace "{plan.namespace}".')
    session = Session(plan, PodHost(plan, api), Console(stdout=1, stderr=1))
    folder = RunFolder(Path(layout.STATE, arguments.run))
    run = Run(session, root_request(session, arguments.run, folder, arguments.attempt))
    reporter = Reporter(api, run.record)
    await reporter.claim()
    stopper = Stopper()
    following = asyncio.create_task(reporter.follow())
    await stopper.supervise(run)
    reporter.stop_following()
    await following
    reply = await reporter.finish(
        was_signalled=run.record.reason == Outcome.STOPPED,
        will_be_retried=arguments.will_be_retried,
    )
    if not reply.is_ok and reply.code != 404:
        session.console.say(f"The result could not be written to the DAGRun: {reply.cause}")
    return int(not run.record.phase.is_success)


def main() -> int:
    arguments = _parser().parse_args()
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
