"""The DAG kind. Its spec is a workflow, which `kubedag_runner` checks."""

from typing import Any, Self

from pydantic import Field

from kubedag.resources.base import Manifest, Resource, Shape, Status, Time
from kubedag_runner.loading.definition import Source


class DAGExtras(Shape):
    """The fields that a DAG resource has beyond a Dagu file."""

    suspend: bool = Field(False, description="Pauses the schedule. Runs can still be started.")
    files: dict[str, str] = Field(
        {}, description="Files beside the workflow, by path. One that starts with `#!` can be run."
    )
    dags: list[dict[str, Any]] = Field(
        [], description="Further workflows that steps call by `name`."
    )


class LastRun(Shape):
    name: str = Field(description="The DAGRun.")
    phase: str = Field(description="How it ended.")
    finished_at: Time = Field(description="When it ended.")


class SkippedSlot(Shape):
    time: Time = Field(description="The slot.")
    reason: str = Field(description="Missed, Overlap, Superseded or AlreadySucceeded.")


class ScheduleStatus(Shape):
    summary: str = Field(description="The schedule in one line.")
    checked_until: Time = Field(description="Every slot up to this time has been dealt with.")
    next_run: Time | None = Field(None, description="The next slot.")
    held: Time | None = Field(
        None, description="The slot that waits under `overlap_policy: latest`."
    )
    last_skipped: SkippedSlot | None = Field(None, description="The last slot that did not run.")


class DAGStatus(Status):
    schedule: ScheduleStatus | None = Field(None, description="Where the scheduler stands.")
    last_run: LastRun | None = Field(None, description="The run that finished last.")


class DAG(Resource):
    """A workflow in Dagu's YAML format. A DAGRun or a schedule runs it."""

    spec: dict[str, Any] = {}
    status: DAGStatus = DAGStatus.model_construct()

    @classmethod
    def slimmed(cls, manifest: Manifest) -> Self:
        """Without its annotations: that of a client-side apply holds a second copy of the spec."""
        return cls.model_validate(
            manifest | {"metadata": manifest["metadata"] | {"annotations": {}}}
        )

    @property
    def source(self) -> Source:
        return Source(self.name, self.spec)

    @property
    def is_suspended(self) -> bool:
        return self.spec.get("suspend") is True
