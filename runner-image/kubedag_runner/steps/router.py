"""`router.route`: chooses which of the steps after it run."""

from typing import ClassVar

from pydantic import Field

from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.workflow.fields import Expectation, Text, Texts
from kubedag_runner.workflow.policies import matches


class Route(Action):
    verbatim: ClassVar = frozenset({"routes"})

    value: Text = Field(description="What the routes are matched against.")
    routes: dict[Expectation, Texts] = Field(
        min_length=1, description="The steps for each exact text, or `re:` pattern."
    )

    async def run(self, running: StepContext) -> None:
        taken = [
            names
            for pattern, names in self.routes.items()
            if matches(pattern, self.value, whole=True)
        ]
        running.values.routed = chosen = list(
            dict.fromkeys(name for names in taken for name in names)
        )
        running.launch.stdout(
            f"{self.value} -> {', '.join(chosen) or 'no step'}\n".encode(errors="replace")
        )
