"""Defines `tools`: programs that are installed at pinned versions before the first step."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag_runner.workflow.fields import Model, Text, accepts_json_types, require_pattern
from kubedag_runner.workflow.packages import check_version

Name = Annotated[str, AfterValidator(require_pattern(r"\w[\w.+-]*", "a name"))]
PackageName = Annotated[
    str, AfterValidator(require_pattern(r"\w[\w.-]*(/\w[\w.-]*)+", "a package"))
]
Digest = Annotated[str, AfterValidator(require_pattern("(sha256:[0-9a-fA-F]{64})?", "a digest"))]


def _require_pinned_version(version: str) -> str:
    if version.lower() == "latest":
        raise ValueError('"latest" is refused, because a run could not be repeated. Pin a version')
    return check_version(version)


class Tool(Model):
    """Names one aqua package and its version. The shorthand is `PACKAGE@VERSION#DIGEST`."""

    package: PackageName = Field(description="Its name in aqua's registry, such as `jqlang/jq`.")
    version: Annotated[Text, AfterValidator(_require_pinned_version)] = Field(
        description="A release or a commit."
    )
    digest: Digest = Field("", description="That of the download, for one platform.")
    commands: list[Name] = Field([], description="The programs to offer. The default is all.")
    name: Text = Field("", description="For readers.")
    registry: Text = Field("", description="For readers. All come from the one registry.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        parts = re.fullmatch(r"([^@]+)@([^#]+)#?(.*)", value.strip())
        if not parts:
            raise ValueError(f'"{value}" has no version. Write PACKAGE@VERSION')
        package, version, digest = parts.groups()
        return {"package": package, "version": version, "digest": digest}


class Registry(Model):
    """Says where the aqua registry that describes the packages comes from."""

    name: Text = Field("", description="For readers.")
    type: Literal["standard", "github_content", "local"] = Field(
        "standard", description="aqua's own, one on GitHub, or a file."
    )
    repo_owner: Name = Field("aquaproj", description="With `github_content`.")
    repo_name: Name = Field("aqua-registry", description="With `github_content`.")
    ref: Annotated[Text, AfterValidator(check_version)] = Field(
        "HEAD", description="A tag or a commit."
    )
    path: str = Field(
        "registry.yaml", description="In that repository, or from the DAG's directory."
    )

    @model_validator(mode="after")
    def _require_repository(self) -> Self:
        names_repository = {"repo_owner", "repo_name", "ref"} <= self.model_fields_set
        if self.type == "github_content" and not names_repository:
            raise ValueError("github_content needs repo_owner, repo_name and ref")
        return self


class Tools(Model):
    """Holds a workflow's `tools`. The shorthand is the list of packages alone."""

    provider: Literal["aqua"] = "aqua"
    registry: Registry = Registry.model_construct()
    packages: list[Tool] = Field([], max_length=100)

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        return {"packages": value} if isinstance(value, list) else value


ToolsField = Annotated[Tools, accepts_json_types("array", "object")]
