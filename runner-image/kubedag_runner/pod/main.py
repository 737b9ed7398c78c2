"""The runner's command line in a pod."""

import asyncio
import sys

from kubedag_runner.errors import KubedagError, describe_os_error
from kubedag_runner.pod import layout
from kubedag_runner.pod.environment import PodEnvironment
from kubedag_runner.pod.runner import PodRunner
from kubedag_runner.pod.termination_log import TerminationLog
from kubedag_runner.protocol.arguments import RunnerArguments, parse_flags
from kubedag_runner.records.record import EndReason, Phase
from kubedag_runner.system.passwd import ensure_passwd_entry


def main() -> int:
    ensure_passwd_entry(layout.HOME)
    return asyncio.run(run_container(sys.argv[1:], PodEnvironment()))


async def run_container(argv: list[str], environment: PodEnvironment) -> int:
    """Do what the container's arguments ask for, and return its exit code."""
    flags = parse_flags(argv)
    filesystem = environment.filesystem
    try:
        if flags.seed:
            from kubedag_runner.pod.scratch import seed_scratch_directories

            directories = [filesystem.local(directory) for directory in flags.seed]
            seed_scratch_directories(directories, filesystem.local(layout.SCRATCH_VOLUME))
            return 0
        record = await PodRunner(RunnerArguments.from_flags(flags), environment).run()
    except (KubedagError, OSError) as error:
        message = describe_os_error(error) if isinstance(error, OSError) else str(error)
        print(message, file=sys.stderr)
        TerminationLog(filesystem).write_result(Phase.FAILED, EndReason.SETUP_FAILED, message)
        return 1
    return 0 if record.phase.is_success else 1
