"""All that a run is made of, frozen when it is admitted. It is a stored format."""

import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Self

from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.custom import Shared
from kubedag_runner.loading.definition import Definition, Source, actions_of, define, define_base
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.inheritance import inherit

FORMAT_VERSION = 1


@dataclass
class Plan:
    namespace: str
    sources: list[Source]
    """The DAG that runs, then the others that it is known to call."""
    document: str = ""
    """One of the first source's `dags`, where the run starts there."""
    params: dict[str, str] = field(default_factory=dict)
    params_json: str | None = None
    base: dict[str, Any] | None = None
    default_working_dir: str = ""
    """The namespace's default."""
    inherited_dir: str = ""
    """From `--default-working-dir`, or from the step that called this run."""
    trigger: str = "manual"
    started_by: str = ""
    scheduled_at: str = ""
    parent: str = ""
    """The run that called this one, which then is a sub-DAG in a pod of its own."""
    worker_selector: dict[str, str] = field(default_factory=dict)
    """From the calling step."""
    item: str | None = None
    is_package: bool = False
    """The sub-DAG is an action. Its workflow comes in a bundle, and the first source stands in."""
    package_rules: dict[str, Any] = field(default_factory=dict)
    commits: dict[str, str] = field(default_factory=dict)
    """Those that the calling run has taken for its actions."""

    def __post_init__(self) -> None:
        if not self.namespace:
            raise KubedagError("The run has no namespace, and a runner does not start without one.")
        self._definitions: dict[str, Definition] = {}

    def to_json(self) -> bytes:
        return json.dumps({"version": FORMAT_VERSION, **asdict(self)}).encode()

    @classmethod
    def from_json(cls, text: bytes) -> Self:
        try:
            data = json.loads(text)
            if data.pop("version") > FORMAT_VERSION:
                raise KubedagError("The run was planned by a newer kubedag. Upgrade the runner.")
            sources = [Source(**_known(Source, source)) for source in data["sources"]]
            return cls(**_known(cls, data | {"sources": sources}))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
            raise KubedagError(f"The run's frozen definition is damaged: {error}.") from None

    def remember(self, *definitions: Definition) -> Self:
        """Saves checking again what the caller has checked."""
        self._definitions |= {definition.name: definition for definition in definitions}
        return self

    def definition(self, name: str) -> Definition | None:
        source = next((source for source in self.sources if source.name == name), None)
        if source and name not in self._definitions:
            self._definitions[name] = define(source, shared=self.shared_actions)
        return self._definitions.get(name)

    @property
    def root(self) -> Definition:
        definition = self.definition(self.sources[0].name)
        assert definition is not None
        return definition

    @property
    def root_document(self) -> Workflow:
        return self.root.documents[self.document] if self.document else self.root.main

    @cached_property
    def workflow(self) -> Workflow:
        """What runs: the root document, with what it inherits."""
        return inherit(self.root_document, self.base_workflow, is_root=not self.parent)

    def definitions(self) -> list[Definition]:
        return list(filter(None, (self.definition(source.name) for source in self.sources)))

    def workflows(self) -> list[Workflow]:
        """Every document, with all that it could inherit."""
        own = (each for definition in self.definitions() for _, each in definition.workflows())
        return [inherit(each, self.base_workflow, is_root=True) for each in own]

    @property
    def shared_actions(self) -> Shared:
        return actions_of(self.base_workflow)

    @cached_property
    def base_workflow(self) -> Workflow | None:
        if not self.base:
            return None
        is_resource = self.sources[0].directory is None
        return define_base(self.base, lambda p: p.under("baseConfig"), sorted_keys=is_resource)


def _known(kind: Any, data: dict[str, Any]) -> dict[str, Any]:
    """A newer control plane may say more."""
    return {key: value for key, value in data.items() if key in kind.__dataclass_fields__}
