"""Implements `template.render`."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.files import replace_file
from kubedag_runner.system.threads import in_thread
from kubedag_runner.values.text import to_bytes
from kubedag_runner.workflow.fields import require_pattern


class Render(Action):
    """Renders a Go template with some data, to stdout or to a file."""

    verbatim: ClassVar = frozenset({"template", "template_ref"})

    template: str = Field("", description="The template. References in it stay as they are.")
    template_ref: Annotated[
        str, AfterValidator(require_pattern(r"(\$\{\w+\.[^{}]+\})?", "one reference"))
    ] = Field("", description="A reference whose value is the template.")
    data: dict[str, Any] = Field({}, description="What the template sees as `.`.")
    output: str = Field("", description="A file to write, in place of stdout.")

    @model_validator(mode="after")
    def _check_one_template(self) -> Self:
        if bool(self.template) == bool(self.template_ref):
            raise ValueError("give either template or template_ref")
        return self

    async def run(self, context: StepContext) -> None:
        from kubedag_runner.templates import worker

        rendered = await in_thread(worker.call, "render", self._template_text(context), self.data)
        content = to_bytes(rendered)
        if self.output:
            path = context.path(self.output)
            path.parent.mkdir(parents=True, exist_ok=True)
            with replace_file(path, new_mode=0o644) as file:
                file.write(content)
        else:
            context.launch.stdout(content)

    def _template_text(self, context: StepContext) -> str:
        if self.template:
            return self.template
        reference = self.template_ref.removeprefix("${").removesuffix("}")
        text = context.scope.lookup(reference)
        if not text:
            raise KubedagError(f"with.template_ref: {self.template_ref} has no value.")
        return text
