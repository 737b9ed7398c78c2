"""Implements `router.route`."""

from typing import ClassVar

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.workflow.fields import Expectation, Text, TextList
from kubedag_runner.workflow.policies import matches_expectation


class Route(Action):
    """Chooses which of the steps after it run. The engine's graph skips the others."""

    verbatim: ClassVar = frozenset({"routes"})

    value: Text = Field(description="What the routes are matched against.")
    routes: dict[Expectation, TextList] = Field(
        min_length=1, description="The steps for each exact text, or `re:` pattern."
    )

    async def run(self, context: StepContext) -> None:
        targets: list[str] = []
        for pattern, step_names in self.routes.items():
            if matches_expectation(pattern, [self.value], whole=True):
                targets += step_names
        chosen = list(dict.fromkeys(targets))
        context.values.routed = chosen
        print_line(context, f"{self.value} -> {', '.join(chosen) or 'no step'}")
