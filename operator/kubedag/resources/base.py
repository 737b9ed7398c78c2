"""Defines what the kinds share: their API group, their metadata and their conditions."""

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
"""A Kubernetes object, or a part of one, as plain JSON data."""


def whole_seconds(time: datetime) -> datetime:
    """Round a time down to what a status can hold."""
    return time.replace(microsecond=0)


def rfc3339(moment: datetime) -> str:
    """Format a time as Kubernetes does: in UTC, and in whole seconds."""
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


Time = Annotated[datetime, PlainSerializer(rfc3339, return_type=str)]


class ApiModel(BaseModel):
    """Makes a resource, or a part of one, immutable, with camelCase keys in its manifest."""

    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, frozen=True, defer_build=True
    )

    def to_manifest(self) -> Manifest:
        """Return the model as JSON data, without the fields that have their defaults."""
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed. The new values are not validated."""
        return self.model_copy(update=changes)


class Metadata(ApiModel):
    """Holds the fields of Kubernetes' ObjectMeta that kubedag reads."""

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
    """Holds what every Kubernetes object has: its metadata."""

    metadata: Metadata

    @property
    def name(self) -> str:
        return self.metadata.name

    @property
    def namespace(self) -> str:
        return self.metadata.namespace


ConditionStatus = Literal["True", "False", "Unknown"]
_CONDITION_STATUSES: dict[bool | None, ConditionStatus] = {
    True: "True",
    False: "False",
    None: "Unknown",
}
_MAX_MESSAGE_CHARS = 8000


# Holds one entry of `status.conditions`, in the form of Kubernetes' metav1.Condition.
class Condition(ApiModel):
    type: str = Field(description="What the condition is about.")
    status: ConditionStatus = Field(description="Whether it holds.")
    reason: str = Field(max_length=64, description="The cause, in one word for programs.")
    message: str = Field("", max_length=32768, description="The cause, for people.")
    last_transition_time: Time = Field(description="When `status` last changed.")


# Holds what every kind's status has, and sets its conditions as kstatus reads them.
class Status(ApiModel):
    observed_generation: int = Field(0, description="The generation that this status describes.")
    conditions: list[Condition] = Field([], max_length=8, description="In the style of kstatus.")

    def condition(self, condition_type: str) -> Condition | None:
        """Return the condition of this type, if the status has it."""
        for condition in self.conditions:
            if condition.type == condition_type:
                return condition
        return None

    def is_true(self, condition_type: str) -> bool:
        """Return whether the status has a condition of this type that is `True`."""
        return any(
            condition.type == condition_type and condition.status == "True"
            for condition in self.conditions
        )

    def with_conditions(
        self, reason: str, message: str, now: datetime, **states: bool | None
    ) -> Self:
        """Replace all conditions with those in `states`, which share a reason and a message.

        None means `Unknown`. A condition whose status is unchanged keeps its transition time.
        """
        conditions = []
        for condition_type, state in states.items():
            status = _CONDITION_STATUSES[state]
            previous = self.condition(condition_type)
            if previous and previous.status == status:
                transition_time = previous.last_transition_time
            else:
                transition_time = now
            conditions.append(
                Condition.model_construct(
                    type=condition_type,
                    status=status,
                    reason=str(reason),
                    message=message[:_MAX_MESSAGE_CHARS],
                    last_transition_time=transition_time.replace(microsecond=0),
                )
            )
        return self.replace(conditions=conditions)

    def mark_ready(self, reason: str, message: str, now: datetime) -> Self:
        """Return the status marked as ready."""
        return self.with_conditions(reason, message, now, Ready=True)

    def mark_stalled(self, reason: str, message: str, now: datetime) -> Self:
        """Return the status marked as not ready until a person changes something."""
        return self.with_conditions(reason, message, now, Ready=False, Stalled=True)

    def mark_reconciling(self, reason: str, message: str, now: datetime) -> Self:
        """Return the status marked as not ready yet, while the operator keeps trying."""
        return self.with_conditions(reason, message, now, Ready=False, Reconciling=True)


def owner_references(kind: str, owner: Resource) -> list[Manifest]:
    """Return the `ownerReferences` that have an object deleted together with its owner."""
    return [
        {
            "apiVersion": API_VERSION,
            "kind": kind,
            "name": owner.name,
            "uid": owner.metadata.uid,
            "controller": True,
        }
    ]
