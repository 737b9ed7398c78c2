"""`tools`: programs that are installed, at pinned versions, before the first step."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from kubedag_runner.workflow.fields import Model, Text, matching, written_as
from kubedag_runner.workflow.packages import check_version

Name = Annotated[str, AfterValidator(matching(r"\w[\w.+-]*", "a name"))]


def _pinned(version: str) -> str:
    if version.lower() == "latest":
        raise ValueError('"latest" is refused, because a run could not be repeated. Pin a version')
    return check_version(version)


class Tool(Model):
    package: Annotated[str, AfterValidator(matching(r"\w[\w.-]*(/\w[\w.-]*)+", "a package"))] = (
        Field(description="Its name in aqua's registry, such as `jqlang/jq`.")
    )
    version: Annotated[Text, AfterValidator(_pinned)] = Field(description="A release or a commit.")
    digest: Annotated[str, AfterValidator(matching("(sha256:[0-9a-fA-F]{64})?", "a digest"))] = (
        Field("", description="That of the download, for one platform.")
    )
    commands: list[Name] = Field([], description="The programs to offer. The default is all.")
    name: Text = Field("", description="For readers.")
    registry: Text = Field("", description="For readers. All come from the one registry.")

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        if not (parts := re.fullmatch(r"([^@]+)@([^#]+)#?(.*)", value.strip())):
            raise ValueError(f'"{value}" has no version. Write PACKAGE@VERSION')
        return dict(zip(("package", "version", "digest"), parts.groups(), strict=True))


class Registry(Model):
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
    def _is_named(self) -> Self:
        if (
            self.type == "github_content"
            and not {"repo_owner", "repo_name", "ref"} <= self.model_fields_set
        ):
            raise ValueError("github_content needs repo_owner, repo_name and ref")
        return self


class Tools(Model):
    provider: Literal["aqua"] = "aqua"
    registry: Registry = Registry.model_construct()
    packages: list[Tool] = Field([], max_length=100)

    @model_validator(mode="before")
    @classmethod
    def _from_list(cls, value: Any) -> Any:
        return {"packages": value} if isinstance(value, list) else value


ToolsField = Annotated[Tools, written_as("array", "object")]
