"""What the three kinds share: their group, their metadata and their conditions."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer
from pydantic.alias_generators import to_camel

GROUP = "kubedag.dev"
VERSION = "v1alpha1"
API_VERSION = f"{GROUP}/{VERSION}"

RUN_LABEL = f"{GROUP}/run"
DAG_LABEL = f"{GROUP}/dag"
NAMESPACE_LABEL = f"{GROUP}/namespace"
MANAGED_BY = {"app.kubernetes.io/managed-by": "kubedag"}

Manifest = dict[str, Any]


def rfc3339(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


Time = Annotated[datetime, PlainSerializer(rfc3339, return_type=str)]


class ApiModel(BaseModel):
    """A part of a resource. Its fields are camelCase in YAML."""

    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, frozen=True, defer_build=True
    )

    def to_manifest(self) -> Manifest:
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def replace(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class Metadata(ApiModel):
    name: str
    namespace: str = ""
    generate_name: str = ""
    uid: str = ""
    resource_version: str = "0"
    generation: int = 1
    creation_timestamp: Time = datetime.min.replace(tzinfo=UTC)
    deletion_timestamp: Time | None = None
    labels: dict[str, str] = {}
    annotations: dict[str, str] = {}


class Resource(ApiModel):
    metadata: Metadata

    @property
    def name(self) -> str:
        return self.metadata.name

    @property
    def namespace(self) -> str:
        return self.metadata.namespace


State = Literal["True", "False", "Unknown"]
_STATES: dict[bool | None, State] = {True: "True", False: "False", None: "Unknown"}


class Condition(ApiModel):
    type: str = Field(description="What the condition is about.")
    status: State = Field(description="Whether it holds.")
    reason: str = Field(max_length=64, description="The cause, in one word for programs.")
    message: str = Field("", max_length=32768, description="The cause, for people.")
    last_transition_time: Time = Field(description="When `status` last changed.")


class Status(ApiModel):
    observed_generation: int = Field(0, description="The generation that this status describes.")
    conditions: list[Condition] = Field([], max_length=8, description="In the style of kstatus.")

    def condition(self, kind: str) -> Condition | None:
        return next((each for each in self.conditions if each.type == kind), None)

    def is_true(self, kind: str) -> bool:
        return any(each.type == kind and each.status == "True" for each in self.conditions)

    def with_condition(
        self, reason: str, message: str, now: datetime, **states: bool | None
    ) -> Self:
        """Replaces the conditions. One that keeps its state keeps its time."""
        conditions = []
        for kind, state in states.items():
            status = _STATES[state]
            before = self.condition(kind)
            since = before.last_transition_time if before and before.status == status else now
            conditions.append(
                Condition.model_construct(
                    type=kind,
                    status=status,
                    reason=str(reason),
                    message=message[:8000],
                    last_transition_time=since.replace(microsecond=0),
                )
            )
        return self.replace(conditions=conditions)

    def ready(self, reason: str, message: str, now: datetime) -> Self:
        return self.with_condition(reason, message, now, Ready=True)

    def stalled(self, reason: str, message: str, now: datetime) -> Self:
        """Only a change by a person can help."""
        return self.with_condition(reason, message, now, Ready=False, Stalled=True)

    def reconciling(self, reason: str, message: str, now: datetime) -> Self:
        return self.with_condition(reason, message, now, Ready=False, Reconciling=True)


def owned_by(kind: str, owner: Resource) -> list[Manifest]:
    reference = {"apiVersion": API_VERSION, "kind": kind, "name": owner.name}
    return [reference | {"uid": owner.metadata.uid, "controller": True}]
