"""An init container's work for the containers that stand by: they start before any step."""

import gzip
import os
from contextlib import suppress
from pathlib import Path

from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import agent, layout


def prepare(names: list[str], sources: list[str]) -> None:
    """What they mount must be there by then, and belong to the user who runs the steps."""
    agent.install()
    for name in names:
        agent.prepare(name)
    plan = Plan.from_json(gzip.decompress(Path(layout.PLAN, layout.PLAN_KEY).read_bytes()))
    Workspace(Path(layout.WORKSPACE)).directory_of(plan.root)
    for source in sources:
        with suppress(OSError):
            os.makedirs(source)
