"""Defines a run's plan: all of its inputs, frozen when it is admitted. It is a stored format."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import SharedActions
from kubedag_runner.loading.definition import (
    Definition,
    DefinitionSource,
    load_base_config,
    load_definition,
    shared_actions_of,
)
from kubedag_runner.loading.sub_dag_names import candidate_names, is_called_dag
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import apply_inheritance

FORMAT_VERSION = 1


@dataclass
class Plan:
    """Holds the definitions and settings of one run, and validates them when first used.

    The fields' names are the keys of the stored JSON.
    """

    namespace: str
    sources: list[DefinitionSource]
    """The DAG that runs, then the others that it is known to call."""
    document: str = ""
    """The name of the document to run, if it is one of the first source's `dags`."""
    params: dict[str, str] = field(default_factory=dict)
    params_json: str | None = None
    typed_params: dict[str, Any] = field(default_factory=dict)
    """Those of the parameters that the DAGRun does not give as text."""
    base: dict[str, Any] | None = None
    default_working_dir: str = ""
    """The namespace's default working directory."""
    default_working_dir_claim: str = ""
    """The volume claim that the namespace has there."""
    inherited_dir: str = ""
    """The directory from `--default-working-dir`, or from the step that called this run."""
    trigger: str = "manual"
    started_by: str = ""
    scheduled_at: str = ""
    parent: str = ""
    """The run that called this one, if this is a sub-DAG in a pod of its own."""
    worker_selector: dict[str, str] = field(default_factory=dict)
    """The node labels that the calling step asks for."""
    item: str | None = None
    is_package: bool = False
    """Whether it runs an action package from a bundle. The first source is then a placeholder."""
    package_rules: dict[str, Any] = field(default_factory=dict)
    commits: dict[str, str] = field(default_factory=dict)
    """The commits to which the calling run has pinned its action packages."""

    def __post_init__(self) -> None:
        if not self.namespace:
            raise KubedagError("The run has no namespace, and a runner does not start without one.")
        self._definitions: dict[str, Definition] = {}

    def to_json(self) -> bytes:
        """Serialize the plan, with its format's version."""
        return json.dumps({"version": FORMAT_VERSION, **asdict(self)}).encode()

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        """Read a stored plan, or raise KubedagError if it is damaged or too new."""
        try:
            data = json.loads(text)
            if data.pop("version") > FORMAT_VERSION:
                raise KubedagError("The run was planned by a newer kubedag. Upgrade the runner.")
            sources = [
                DefinitionSource(**_drop_unknown_fields(DefinitionSource, source))
                for source in data["sources"]
            ]
            return cls(**_drop_unknown_fields(cls, data | {"sources": sources}))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise KubedagError(f"The run's frozen definition is damaged: {error}.") from None

    def cache_definitions(self, *definitions: Definition) -> Self:
        """Cache definitions that the caller has validated, so that it is not done twice."""
        self._definitions |= {definition.name: definition for definition in definitions}
        return self

    def definition(self, name: str) -> Definition | None:
        """Return the definition of this name, or None if the plan has no such source."""
        source = next((source for source in self.sources if source.name == name), None)
        if source and name not in self._definitions:
            self._definitions[name] = load_definition(source, shared=self.shared_actions)
        return self._definitions.get(name)

    def has_source(self, name: str) -> bool:
        return any(source.name == name for source in self.sources)

    def called_definition(self, called: str, caller: Definition) -> Definition | None:
        """Return the resource that a step of `caller` means by a name, if the plan has it."""
        for name in candidate_names(called):
            definition = self.definition(name)
            if definition and is_called_dag(definition, called, caller):
                return definition
        return None

    @property
    def root(self) -> Definition:
        """The definition of the DAG that runs."""
        definition = self.definition(self.sources[0].name)
        assert definition is not None
        return definition

    @property
    def root_document(self) -> Workflow:
        """The document that runs, as it was written."""
        return self.root.documents[self.document] if self.document else self.root.main

    @cached_property
    def workflow(self) -> Workflow:
        """The document that runs, merged with the base config and its step defaults."""
        return apply_inheritance(self.root_document, self.base_workflow, is_root=not self.parent)

    def definitions(self) -> list[Definition]:
        """Return the definition of every source."""
        definitions = [self.definition(source.name) for source in self.sources]
        return [definition for definition in definitions if definition]

    def workflows(self) -> list[Workflow]:
        """Return every document of every source, merged with all that it could inherit."""
        workflows = []
        for definition in self.definitions():
            for _, workflow in definition.workflows():
                workflows.append(apply_inheritance(workflow, self.base_workflow, is_root=True))
        return workflows

    @property
    def shared_actions(self) -> SharedActions:
        """The custom actions of the base config."""
        return shared_actions_of(self.base_workflow)

    @cached_property
    def base_workflow(self) -> Workflow | None:
        """The validated base config, if the run has one."""
        if not self.base:
            return None
        is_resource = self.sources[0].directory is None
        return load_base_config(
            self.base, lambda problem: problem.nested_under("baseConfig"), sorted_keys=is_resource
        )


def _drop_unknown_fields(dataclass_type: Any, data: dict[str, Any]) -> dict[str, Any]:
    """Keep only the dataclass's own fields, since a newer control plane may write more."""
    return {key: value for key, value in data.items() if key in dataclass_type.__dataclass_fields__}
