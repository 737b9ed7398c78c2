"""Defines the volumes that a workflow or an administrator may mount. None is a host path."""

import posixpath
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag.resources.pod_fields import ObjectName, Quantity, StrictModel
from kubedag_runner.pod.layout import RESERVED


# Mirrors a volume's `persistentVolumeClaim`.
class Claim(StrictModel):
    claim_name: ObjectName = Field(description="A PersistentVolumeClaim in the namespace.")


# Mirrors a volume's `configMap`.
class ConfigMapSource(StrictModel):
    name: ObjectName = Field(description="A ConfigMap in the namespace.")


# Mirrors a volume's `secret`.
class SecretSource(StrictModel):
    secret_name: ObjectName = Field(description="A Secret in the namespace.")


# Mirrors a volume's `emptyDir`.
class Scratch(StrictModel):
    medium: Literal["", "Memory"] = Field("", description="`Memory` makes it a tmpfs.")
    size_limit: Quantity | None = Field(None, description="The pod is evicted beyond this size.")


def _normalize_mount_path(path: str) -> str:
    if not path.startswith("/") or ":" in path:
        raise ValueError('must be an absolute path without ":"')
    path = "/" + posixpath.normpath(path).lstrip("/")
    for reserved in RESERVED:
        covers_reserved = f"{reserved}/".startswith(path.rstrip("/") + "/")
        is_inside_reserved = path.startswith(f"{reserved}/")
        if covers_reserved or is_inside_reserved:
            raise ValueError(f"would cover or lie in {reserved}, which the runner needs")
    return path


def _validate_sub_path(path: str) -> str:
    if path.startswith("/") or ".." in path.split("/"):
        raise ValueError('must be a relative path without ".."')
    return path


# Combines a pod's volume and its mount in one entry.
class Volume(StrictModel):
    source_kinds: ClassVar[tuple[str, ...]] = (
        "persistentVolumeClaim",
        "configMap",
        "secret",
        "emptyDir",
    )

    name: str = Field("", description="A name for readers. Nothing refers to it.")
    mount_path: Annotated[str, AfterValidator(_normalize_mount_path)] = Field(
        description="Where steps see it."
    )
    sub_path: Annotated[str, AfterValidator(_validate_sub_path)] = Field(
        "", description="A folder in it."
    )
    read_only: bool = Field(False, description="Steps cannot write to it.")
    persistent_volume_claim: Claim | None = Field(
        None, description="Storage that outlives the run."
    )
    config_map: ConfigMapSource | None = Field(None, description="A ConfigMap's keys as files.")
    secret: SecretSource | None = Field(None, description="A Secret's keys as files, not masked.")
    empty_dir: Scratch | None = Field(None, description="Scratch space for this run.")

    @model_validator(mode="before")
    @classmethod
    def _reject_host_path(cls, value: Any) -> Any:
        if isinstance(value, dict) and "hostPath" in value:
            raise ValueError("a host path is refused. Use a persistentVolumeClaim")
        return value

    @model_validator(mode="after")
    def _require_one_source(self) -> Self:
        if len(self.source()) != 1:
            *others, last = self.source_kinds
            raise ValueError(f"give one of {', '.join(others)} and {last}")
        return self

    def source(self) -> dict[str, Any]:
        """Return the volume's source as it is written in a pod's `volumes`."""
        return {key: value for key, value in self.to_manifest().items() if key in self.source_kinds}

    @property
    def volume_name(self) -> str:
        """The name under which other entries mount the same volume, if any can."""
        return ""

    def mount(self, volume_name: str) -> dict[str, Any]:
        """Return the entry for a container's `volumeMounts`."""
        options = {"subPath": self.sub_path, "readOnly": self.read_only}
        mount = {"name": volume_name, "mountPath": self.mount_path}
        return mount | {key: value for key, value in options.items() if value}


# Adds the sources that can carry an identity, which only an administrator may mount.
class AdminVolume(Volume):
    source_kinds: ClassVar = (*Volume.source_kinds, "csi", "projected")

    csi: dict[str, Any] | None = Field(None, description="An inline CSI volume, as on a pod.")
    projected: dict[str, Any] | None = Field(None, description="A projected volume, as on a pod.")


class JobVolume(Volume):
    """One mount of a `k8s.run` step, whose `volume_mounts` refer to its `volumes` by name."""

    @property
    def volume_name(self) -> str:
        return self.name


def require_distinct_mount_paths(volumes: Sequence[Volume]) -> Sequence[Volume]:
    for path, count in Counter(volume.mount_path for volume in volumes).items():
        if count > 1:
            raise ValueError(f"{count} volumes are mounted at {path}")
    return volumes


def working_dir_volume(working_dir: str, claim_name: str) -> Volume:
    """Return the volume for a Namespace's `defaults.workingDirClaim`. Raises ValidationError.

    Of a directory such as `/data/${DAG_NAME}`, the part before the reference is mounted.
    """
    mount_path = working_dir
    if "$" in working_dir:
        mount_path = working_dir.partition("$")[0].rpartition("/")[0]
    claim = {"claimName": claim_name}
    return Volume.model_validate({"mountPath": mount_path, "persistentVolumeClaim": claim})
