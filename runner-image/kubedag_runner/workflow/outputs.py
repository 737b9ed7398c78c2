"""Defines where a step's output goes, and which values are extracted from it."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.workflow.fields import Model, Name, NonBlank, VariableName, accepts_json_types

_EXTRACTION_KEYS = frozenset({"value", "from", "path", "decode", "select"})


class Extraction(Model):
    """One value: a literal, or a part of a stream or a file."""

    value: Any = Field(None, description="The value itself.")
    source: Literal["stdout", "stderr", "file"] = Field("stdout", alias="from")
    path: str | None = Field(None, description="The file, with `from: file`.")
    decode: Literal["text", "json", "yaml"] = "text"
    select: str | None = Field(None, description="A path such as `.items[0].id`.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        is_extraction = isinstance(value, dict) and _EXTRACTION_KEYS & set(value)
        return value if is_extraction else {"value": value}

    @model_validator(mode="after")
    def _validate_combination(self) -> Self:
        if self.is_literal and len(self.model_fields_set) > 1:
            raise ValueError("value stands alone. Remove it, or the other fields")
        if (self.source == "file") != (self.path is not None):
            raise ValueError("`from: file` and `path` go together")
        if self.select and self.decode == "text":
            raise ValueError("select needs `decode: json` or `decode: yaml`")
        return self

    @property
    def is_literal(self) -> bool:
        """Whether the value is written in the workflow, and not read from a stream or file."""
        return "value" in self.model_fields_set


class Capture(Model):
    """Holds the `output` field: a variable that takes all of stdout, or named values."""

    variable: VariableName | None = None
    declared: dict[str, Extraction] = {}


def _normalize_output(value: Any) -> Any:
    if isinstance(value, str):
        return {"variable": value.strip().removeprefix("$")}
    return {"declared": value}


class Publication(Model):
    """`stdout.outputs`: what becomes an output of the run."""

    field: str | None = Field(None, description="Publish the result under this name.")
    decode: Literal["text", "json", "yaml"] | None = None
    select: str | None = None
    fields: dict[str, Extraction] = {}

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        return {"field": value} if isinstance(value, str) else value


def _require_relative_path(path: str) -> str:
    if path.startswith("/") or ".." in path.split("/"):
        raise ValueError('must be a relative path without ".."')
    return path


ArtifactPath = Annotated[NonBlank, AfterValidator(_require_relative_path)]


# Holds `stdout` or `stderr`: where the stream goes besides the step's log.
class Stream(Model):
    file: NonBlank | None = Field(None, description="A file to append to.")
    artifact: ArtifactPath | None = Field(None, description="A file in the run's artifacts.")
    outputs: Publication | None = Field(None, description="Publishes outputs from stdout.")

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


# Holds one entry of `outputs`: a value that the step writes to `$DAGU_OUTPUT_FILE`.
class DeclaredOutput(Model):
    name: Name
    type: Literal["string", "json"] = "string"


def _require_non_empty_list(value: Any) -> Any:
    if not value or not isinstance(value, list):
        raise ValueError("must be a non-empty sequence of names, such as `- name: version`")
    return value


def _require_unique_names(outputs: list[DeclaredOutput]) -> list[DeclaredOutput]:
    seen = set()
    for output in outputs:
        if output.name in seen:
            raise ValueError(f'duplicate output name "{output.name}". Remove one of the two')
        seen.add(output.name)
    return outputs


Output = Annotated[
    Capture, BeforeValidator(_normalize_output), accepts_json_types("string", "object")
]
Redirect = Annotated[Stream, accepts_json_types("string", "object")]
DeclaredOutputs = Annotated[
    list[DeclaredOutput],
    BeforeValidator(_require_non_empty_list),
    AfterValidator(_require_unique_names),
]
