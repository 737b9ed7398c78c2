"""Defines `container`: the image that a DAG's steps, or one step, run in."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.values.references import expand_all
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.fields import (
    Model,
    Regexp,
    Text,
    TextList,
    Variables,
    accepts_json_types,
)

_FIELDS_ALLOWED_WITH_EXEC = frozenset({"exec", "user", "working_dir", "env", "shell"})
_PULL_POLICY_ALIASES = {"true": "always", "false": "never", "ifnotpresent": "missing"}
_VOLUME = re.compile(r"((?:\$\{[^}]*\}|[^:])+):(/[^:]*|\$[^:]*)(?::(ro|rw))?")


@dataclass(frozen=True, slots=True)
class Mount:
    """Describes a host path or a named volume that is mounted in a container."""

    source: Path | str
    """A path, or the name of a volume."""
    target: str
    read_only: bool = False


def split_volume(text: str) -> tuple[str, str, bool]:
    """Split `SOURCE:/target[:ro]` into its source, its target and whether it is read-only."""
    volume = _VOLUME.fullmatch(text)
    if not volume:
        raise ValueError(f'"{text}" is not a volume. Write SOURCE:/target, with :ro if you like')
    source, target, mode = volume.groups()
    return source, target, mode == "ro"


def _validate_volume(text: str) -> str:
    is_one_reference = re.fullmatch(r"\$\{?[\w.]+\}?", text)
    if not is_one_reference:
        split_volume(text)
    return text


def _normalize_pull_policy(value: Any) -> Any:
    policy = str(value).lower()
    return _PULL_POLICY_ALIASES.get(policy, policy)


PullPolicy = Annotated[
    Literal["always", "missing", "never", "fallback"], BeforeValidator(_normalize_pull_policy)
]
Volumes = list[Annotated[str, AfterValidator(_validate_volume)]]


# Describes a container to start from an image, or a running one to execute commands in.
class Container(Model):
    image: Text = Field("", description="The image to start.")
    exec: Text = Field("", description="A running container to use instead. Not on the cluster.")
    name: Text = Field("", description="Its name in Docker.")
    pull_policy: PullPolicy = Field("missing", description="When the image is pulled.")
    env: Variables = Field([], description="Variables beyond the workflow's and the image's.")
    volumes: Volumes = Field([], description="As `SOURCE:/target[:ro]`, from the step's directory.")
    working_dir: Text = Field(
        "", description="Where commands run in it. The default is the image's."
    )
    user: Text = Field("", description="As `UID` or `UID:GID`.")
    shell: TextList = Field([], description="The shell for `run`. The default is `sh -e`.")
    platform: Text = Field("", description="Such as `linux/arm64`.")
    ports: list[Text] = Field([], description="Ports to publish, as `8080:80`.")
    network: Text = Field("", description="Its Docker network.")
    startup: Literal["keepalive", "entrypoint", "command"] = Field(
        "keepalive", description="What runs in a DAG's container beside the steps."
    )
    command: TextList = Field(
        [], description="With `startup: command`. On a step, the entrypoint's arguments."
    )
    wait_for: Literal["running", "healthy"] = Field("running", description="When steps may start.")
    log_pattern: Regexp = Field("", description="A regexp that its output must match first.")
    restart_policy: Literal["no", "always", "unless-stopped"] = Field(
        "no", description="As in Docker."
    )
    keep_container: bool = Field(False, description="Docker keeps it after a success.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        return {"exec": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        if bool(self.image) == bool(self.exec):
            raise ValueError("give either image or exec")
        image_only_fields = self.model_fields_set - _FIELDS_ALLOWED_WITH_EXEC
        if self.exec and image_only_fields:
            raise ValueError(f"{min(image_only_fields)} cannot change a container that is running")
        if self.startup == "command" and not self.command:
            raise ValueError("`startup: command` needs command")
        return self

    def expand_references(self, scope: Scope) -> Self:
        """Return a copy with references expanded, except in `env` and `volumes`.

        Those two have their own rules of expansion.
        """
        names = self.model_fields_set - {"env", "volumes"}
        expanded = {name: expand_all(getattr(self, name), scope) for name in names}
        return self.model_copy(update=expanded)


ContainerField = Annotated[Container, accepts_json_types("string", "object")]
