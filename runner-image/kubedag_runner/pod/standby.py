"""What the containers that stand by need before they start. The kubelet holds them back till
then."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kubedag_runner.containers import in_pods
from kubedag_runner.engine.workspace import Workspace
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import agent, layout


@contextmanager
def holding_back(plan: Plan, sources: list[str]) -> Iterator[None]:
    """What they mount must be there first, and belong to the user who runs the steps."""
    agent.install()
    if sources:
        Workspace(Path(layout.WORKSPACE)).directory_of(plan.root)
    for source in sources:
        with suppress(OSError):
            os.makedirs(source)
    yield
    Path(in_pods.READY).touch()
