"""Lets the stages of one reconcile fail independently of each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime

from kubedag.cluster.workqueue import Requeue


class Stages:
    """Collects the errors and the wake-up times of one reconcile.

    A stage that fails does not stop the stages after it, and does not delay their timers.
    """

    def __init__(self) -> None:
        self._errors: list[Exception] = []
        self._times: list[datetime] = []

    @contextmanager
    def independent(self) -> Iterator[None]:
        """Run a block as one stage. If it raises, the reconcile goes on and is retried later."""
        try:
            yield
        except Exception as error:
            self._errors.append(error)

    def requeue_at(self, time: datetime | None) -> None:
        """Ask for another reconcile at this time, if there is one. The earliest request wins."""
        if time:
            self._times.append(time)

    def result(self) -> Requeue:
        return Requeue(at=min(self._times, default=None), errors=tuple(self._errors))
