"""What a benchmark reports."""

import statistics
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    work: str
    value: float
    baseline_name: str
    baseline: float
    at_most: float
    """The target, as a ratio to the baseline."""
    unit: str = "s"

    @property
    def is_met(self):
        return self.value <= self.at_most * self.baseline

    def __str__(self):
        return (
            f"{'ok  ' if self.is_met else 'MISS'} {self.work}: {_rounded(self.value)} {self.unit}, "
            f"{self.value / self.baseline:.2f} x {self.baseline_name} "
            f"({_rounded(self.baseline)} {self.unit}). The target is {self.at_most:g} x."
        )


def _rounded(number):
    return f"{number:,.0f}" if number >= 1000 else f"{number:.3g}"


def timed(work):
    def measure():
        started = time.perf_counter()
        work()
        return time.perf_counter() - started

    return measure


def medians(*measures, rounds):
    """They take turns, so that a busy moment hits all alike. A first round warms them up."""
    results = [[measure() for measure in measures] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*results, strict=True)]
