"""Implements `artifact.*`, which are the `file.*` steps inside the folder of a run's artifacts."""

from pathlib import Path
from typing import Any

from pydantic import Field

from kubedag_runner.steps import file
from kubedag_runner.steps.contract import StepContext
from kubedag_runner.system.files import safe_join
from kubedag_runner.workflow.outputs import ArtifactPath


class _ArtifactAction(file.FileAction):
    """Confines a file step to the artifacts' folder, and shows its paths from there."""

    def resolve_path(self, context: StepContext, path: str) -> Path:
        return context.artifacts.resolve() if path == "." else safe_join(context.artifacts, path)

    def display_path(self, context: StepContext, path: Path) -> str:
        return str(path.relative_to(context.artifacts.resolve()))


class Write(_ArtifactAction, file.Write):
    """Writes text to an artifact."""

    path: ArtifactPath = Field(description="The artifact to write.")
    create_dirs: file.CreateDirs = True


class Read(_ArtifactAction, file.Read):
    """Prints an artifact."""

    path: ArtifactPath = Field(description="The artifact to read.")

    def perform(self, context: StepContext) -> dict[str, Any]:
        return super().perform(context) | {"exists": True}


class List(_ArtifactAction, file.List):
    """Lists the artifacts in a folder."""

    path: ArtifactPath = Field(".", description="A folder of artifacts.")

    def entry_path(self, context: StepContext, root: Path, path: Path) -> str:
        return self.display_path(context, path)
