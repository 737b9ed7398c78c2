"""Queues, with the runs that hold their slots and those that wait."""

from collections import defaultdict

from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import NamespaceSpec
from kubedag.server.http.routing import EVERYWHERE, Access, Call, Routes
from kubedag.server.runs.views import Page, Pagination, PerPage, RunSummary, paged
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission

route, everywhere = Routes("queues"), Routes("all namespaces", EVERYWHERE)

_MOST_LISTED = 100


class QueueView(ApiModel):
    namespace: str
    name: str = Field(description="Empty for the runs that are in no queue.")
    max_concurrency: int | None
    running_count: int
    queued_count: int
    running: list[RunSummary] = Field(description=f"The first {_MOST_LISTED}.")
    queued: list[RunSummary] = Field(
        description="The same, in order. `message` says what each waits for."
    )


class Queues(ApiModel):
    queues: list[QueueView]
    pagination: Pagination


@everywhere("GET", "/queues", Access.ANY_USER)
@route("GET", "/queues", Permission.LIST_RUNS)
async def list_queues(call: Call, page: Page = 1, per_page: PerPage = 50) -> Queues:
    found = []
    for name in await call.namespaces_with(Permission.LIST_RUNS):
        namespace = call.backend.namespaces.get("", name)
        spec = namespace.spec if namespace else NamespaceSpec()
        members: dict[str, list[DAGRun]] = defaultdict(
            list, {each.name: [] for each in spec.queues}
        )
        for run in sorted(call.backend.archive.runs.list_in(name), key=lambda r: r.status.ticket):
            if not run.is_finished and not run.call:
                members[run.status.queue or run.spec.queue].append(run)
        found += [(name, queue, members[queue], spec) for queue in sorted(members)]
    shown, pagination = paged(found, page, per_page)
    return Queues(queues=[_queue(*each) for each in shown], pagination=pagination)


def _queue(namespace: str, name: str, runs: list[DAGRun], spec: NamespaceSpec) -> QueueView:
    running, queued = (
        [r for r in runs if r.status.pod_uid],
        [r for r in runs if not r.status.pod_uid],
    )
    return QueueView(
        namespace=namespace,
        name=name,
        max_concurrency=spec.concurrency(name) if name else None,
        running_count=len(running),
        queued_count=len(queued),
        running=[RunSummary.of(Summary.from_run(run)) for run in running[:_MOST_LISTED]],
        queued=[RunSummary.of(Summary.from_run(run)) for run in queued[:_MOST_LISTED]],
    )
