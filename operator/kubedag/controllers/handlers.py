"""The Kopf handlers.

Only event and admission handlers are used. Kopf's change handlers would copy each spec into an
annotation, and its timers and daemons would add finalizers, on objects that users own.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import kopf

from kubedag.cluster import kinds
from kubedag.cluster.informer import Informer
from kubedag.cluster.kinds import Kind
from kubedag.controllers.admission import Admission
from kubedag.controllers.auditing import AdmissionAuditor
from kubedag.controllers.operator import Operator
from kubedag.resources.dagrun import STARTED_BY
from kubedag_runner.errors import KubedagError

_RELIST_DELAY = 5


def register(operator: Operator, settings: kopf.OperatorSettings) -> kopf.OperatorRegistry:
    registry = kopf.OperatorRegistry()
    relister = _Relister(operator)
    for table in operator.context.world.tables():
        _watch(table, registry, relister)
        if table.label_selector:
            settings.watching.label_selectors[_selector(table.kind)] = table.label_selector
    _admit(Admission(operator.context), registry)
    world, witness = operator.context.world, AdmissionAuditor(operator.context)
    for own in (world.namespaces, world.dags, world.runs):
        _testify(own, witness, registry)

    @kopf.on.login(registry=registry)
    def login(**arguments: Any) -> kopf.ConnectionInfo | None:
        return kopf.login_with_service_account(**arguments) or kopf.login_with_kubeconfig(
            **arguments
        )

    return registry


class NoDiffs(kopf.DiffBaseStorage):
    """Kopf would copy the whole object at each event, for change handlers to compare."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None


def _selector(kind: Kind) -> tuple[str, str, str]:
    """Always with the group, because two kinds are called Namespace."""
    return kind.group, kind.version, kind.plural


class _Relister:
    """After a broken watch Kopf lists again, but says nothing of what was deleted meanwhile."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._timer: asyncio.TimerHandle | None = None

    def soon(self) -> None:
        if self._timer:
            self._timer.cancel()
        add = self._operator.context.own_agenda.add
        self._timer = asyncio.get_running_loop().call_later(
            _RELIST_DELAY, add, self._operator.relist, ""
        )


def _watch(table: Informer[Any], registry: kopf.OperatorRegistry, relister: _Relister) -> None:
    @kopf.on.event(*_selector(table.kind), id=table.kind.plural, registry=registry)
    async def observe(event: kopf.RawEvent, **_: Any) -> None:
        manifest = dict(event["object"])
        if event["type"] == "DELETED":
            table.remove(manifest)
        else:
            table.update(manifest)
        if event["type"] is None:
            relister.soon()


def _testify(
    table: Informer[Any], witness: AdmissionAuditor, registry: kopf.OperatorRegistry
) -> None:
    every: Any = ["CREATE", "UPDATE", "DELETE"]

    @kopf.on.validate(*_selector(table.kind), id="audit", operations=every, registry=registry)
    async def audit(userinfo: Any, **request: Any) -> None:
        old, new = request["old"], request["new"]
        witness.see(
            table, request["operation"], userinfo["username"], old and dict(old), new and dict(new)
        )


@contextmanager
def _refusing(code: int) -> Iterator[None]:
    try:
        yield
    except KubedagError as error:
        lead = "\n" if "\n" in str(error) else ""
        raise kopf.AdmissionError(f"{lead}{error}", code=code) from None


def _admit(admission: Admission, registry: kopf.OperatorRegistry) -> None:
    def validator(kind: Kind, name: str, *operations: Any) -> Any:
        return kopf.on.validate(*_selector(kind), id=name, operations=operations, registry=registry)

    @validator(kinds.DAGS, "dag", "CREATE", "UPDATE")  # type: ignore[untyped-decorator]
    async def dag(body: kopf.Body, warnings: list[str], **_: Any) -> None:
        with _refusing(400):
            warnings += await admission.check_dag(
                body.meta["namespace"], body.meta["name"], dict(body.spec)
            )

    @validator(kinds.NAMESPACES, "namespace", "CREATE", "UPDATE")  # type: ignore[untyped-decorator]
    async def namespace(body: kopf.Body, operation: str, dryrun: bool, **_: Any) -> None:
        with _refusing(400):
            await admission.check_namespace(dict(body), is_new=operation == "CREATE", is_dry=dryrun)

    @validator(kinds.NAMESPACES, "namespace-deletion", "DELETE")  # type: ignore[untyped-decorator]
    async def namespace_deletion(name: str, **_: Any) -> None:
        with _refusing(409):
            await admission.check_namespace_deletion(name)

    @validator(kinds.CORE_NAMESPACES, "core-namespace-deletion", "DELETE")  # type: ignore[untyped-decorator]
    async def core_namespace_deletion(name: str, **_: Any) -> None:
        with _refusing(409):
            await admission.check_core_namespace_deletion(name)

    @kopf.on.mutate(
        *_selector(kinds.RUNS), id="started-by", operations=["CREATE"], registry=registry
    )
    async def started_by(userinfo: Any, patch: kopf.Patch, **_: Any) -> None:
        patch.metadata.annotations[STARTED_BY] = userinfo["username"]
