"""`file.*`: files, without a shell."""

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, Running
from kubedag_runner.workflow.fields import Filled, Text


class Write(Action):
    path: Filled = Field(description="The file to write.")
    content: Text = Field(description="Its text.")
    overwrite: bool = Field(False, description="Replace a file that exists.")
    create_dirs: bool = Field(False, description="Create missing parent directories.")

    async def run(self, running: Running) -> None:
        path = running.path(self.path)
        if self.create_dirs:
            path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with path.open("wb" if self.overwrite else "xb") as file:
                file.write(self.content.encode(errors="surrogateescape"))
        except FileExistsError:
            raise KubedagError(f"{path} exists. Set `overwrite: true` to replace it.") from None
