"""`k8s.run`: a step as a Job of its own, for work that needs other resources or another node."""

from typing import Any, ClassVar

from pydantic import Field

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.protocol.job_options import JobOptions
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.commands import split_and_expand
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import merge_mappings


class Run(Action, JobOptions):
    """Asks the server for a Job, and follows its output until it ends."""

    verbatim: ClassVar = frozenset({"command"})

    command: str = Field(
        "", description="One command, split into words with no shell. The default is the image's."
    )

    @classmethod
    def with_defaults(cls, inputs: dict[str, Any], workflow: Workflow) -> dict[str, Any]:
        return merge_mappings(workflow.kubernetes, inputs)

    async def run(self, context: StepContext) -> None:
        if not self.image:
            raise KubedagError("k8s.run needs an image, in `with` or in the DAG's `kubernetes`.")
        words = split_and_expand(self.command, context.scope) if self.command else []
        values = [variable.value for variable in self.env]
        # The fields of a `StartJobRequest`. The public `StepContext.run_job` takes a mapping.
        request = {
            "job": self.model_dump(include=set(JobOptions.model_fields), exclude_defaults=True),
            "command": words,
            "secret": [text for text in (*words, *values) if context.holds_secret(text)],
        }
        exit_code = await context.run_job(request, is_kept=self.cleanup_policy == "keep")
        if exit_code:
            raise StepFailed(f"exit code {exit_code}", exit_code)
