"""The command line that the operator gives to the runner in a run's pod.

The field names of `RunStoreSettings`, `ContainerSetup` and `PendingResult` are
the keys of their JSON.
"""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, NamedTuple, Self

from kubedag_runner.errors import KubedagError


@dataclass(frozen=True)
class RunStoreSettings:
    """How to reach the server that holds the run store, and what a run may put there."""

    url: str
    ca: str = ""
    max_run_bytes: int = 2 * 1024**3
    max_workspace_bytes: int = 256 * 1024**2
    delivery_seconds: int = 600
    """How long the runner waits for a server that is down."""


class ContainerSetup(NamedTuple):
    """What the operator has prepared in the pod for the containers of steps."""

    volumes: dict[str, bool]
    """The runner's mount paths, each with whether it is a whole volume and not a `subPath`."""
    standby: list[str]
    """The names of the standby containers."""
    sources: list[str]
    """The paths that the standby containers mount."""


class PendingResult(NamedTuple):
    """How an attempt ended whose pod could not run the handlers."""

    phase: str
    reason: str
    message: str
    steps: Sequence[str] = ()
    """The steps that the cause hit. Without any, it hit all that were running."""
    step_reason: str = ""
    step_message: str = ""


class RunnerArguments(NamedTuple):
    """Tells a runner which attempt of which run it carries out."""

    namespace: str
    run: str
    attempt: int
    store: RunStoreSettings
    will_be_retried: bool = False
    """If this attempt fails, the operator starts another, so the failure is not the result."""
    may_resume: bool = False
    """If this pod is ended from outside, another pod can take the run over."""
    has_workspace_volume: bool = False
    """The workspace is a volume of this run alone, which outlives the pod."""
    ephemeral_directories: Sequence[str] = ()
    """The directories that are lost with the pod, and are therefore saved for a retry."""
    containers: ContainerSetup | None = None
    may_leave_handlers: bool = False
    """If this pod runs no handlers and no attempt follows, another pod runs them."""
    pending_result: PendingResult | None = None
    """This is that other pod. It runs only the handlers for this result."""

    def to_argv(self) -> list[str]:
        # A runner that does not know `--handlers-of` lacks `--run` then, and so repeats no step.
        run_flag = "--handlers-of" if self.pending_result else "--run"
        argv = [
            f"--namespace={self.namespace}",
            f"{run_flag}={self.run}",
            f"--attempt={self.attempt}",
        ]
        if self.pending_result:
            argv.append(f"--result={json.dumps(self.pending_result._asdict())}")
        if self.may_leave_handlers:
            argv.append("--may-leave-handlers")
        if self.will_be_retried:
            argv.append("--will-be-retried")
        if self.may_resume:
            argv.append("--may-resume")
        if self.has_workspace_volume:
            argv.append("--lasting-workspace")
        argv.append(f"--store={json.dumps(asdict(self.store))}")
        argv += [f"--keep={path}" for path in self.ephemeral_directories]
        if self.containers:
            argv.append(f"--containers={json.dumps(self.containers._asdict())}")
        return argv

    @classmethod
    def from_flags(cls, flags: Namespace) -> Self:
        """Build the arguments from what `parse_flags` has returned."""
        run = flags.run or flags.handlers_of
        if not (flags.namespace and run and flags.store):
            raise KubedagError("A runner does not start without --namespace, --run and --store.")
        store = _parse_known_keys(flags.store, [field.name for field in fields(RunStoreSettings)])
        containers = _parse_known_keys(flags.containers, ContainerSetup._fields)
        result = _parse_known_keys(flags.result, PendingResult._fields)
        return cls(
            namespace=flags.namespace,
            run=run,
            attempt=flags.attempt,
            store=RunStoreSettings(**store),
            will_be_retried=flags.will_be_retried,
            may_resume=flags.may_resume,
            has_workspace_volume=flags.lasting_workspace,
            ephemeral_directories=flags.keep,
            containers=ContainerSetup(**containers) if containers else None,
            may_leave_handlers=flags.may_leave_handlers,
            pending_result=PendingResult(**result) if result else None,
        )


def seed_argv(directories: list[str]) -> list[str]:
    """Return the command line of the init container that only fills scratch directories."""
    return ["--seed", *directories]


def parse_flags(argv: list[str]) -> Namespace:
    """Parse the runner's command line, ignoring the flags that a newer operator has added."""
    parser = ArgumentParser(
        prog="kubedag-runner", description="Runs one DAGRun, inside its pod.", allow_abbrev=False
    )
    parser.add_argument("--namespace", default="", help="the namespace of the run")
    parser.add_argument("--run", default="", help="the name of the DAGRun")
    parser.add_argument("--handlers-of", default="", help="the same, to run only its handlers")
    parser.add_argument("--result", default="{}", help="the result that they are for, as JSON")
    parser.add_argument("--may-leave-handlers", action="store_true", help="another pod runs them")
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
    flags, _unknown = parser.parse_known_args(argv)
    return flags


def _parse_known_keys(text: str, known_keys: Collection[str]) -> dict[str, Any]:
    """Parse a JSON object, dropping the keys that a newer operator has added."""
    return {key: value for key, value in json.loads(text).items() if key in known_keys}
