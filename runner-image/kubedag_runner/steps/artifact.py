"""`artifact.*`: the files that are kept with a run. They are `file.*` inside that folder."""

from pathlib import Path

from pydantic import Field

from kubedag_runner.steps import file
from kubedag_runner.steps.contract import StepContext
from kubedag_runner.system.files import inside
from kubedag_runner.workflow.outputs import ArtifactPath


class _InArtifacts(file.FileAction):
    def locate(self, running: StepContext, path: str) -> Path:
        return running.artifacts.resolve() if path == "." else inside(running.artifacts, path)

    def shown(self, running: StepContext, path: Path) -> str:
        return str(path.relative_to(running.artifacts.resolve()))


class Write(_InArtifacts, file.Write):
    path: ArtifactPath = Field(description="The artifact to write.")
    create_dirs: file.CreateDirs = True


class Read(_InArtifacts, file.Read):
    path: ArtifactPath = Field(description="The artifact to read.")


class List(_InArtifacts, file.List):
    path: ArtifactPath = Field(".", description="A folder of artifacts.")
