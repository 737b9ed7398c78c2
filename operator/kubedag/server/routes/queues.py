"""The route that lists queues, with the runs that hold their slots and those that wait."""

from typing import NamedTuple

from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import NamespaceSpec
from kubedag.server.backend import Backend
from kubedag.server.http.pagination import Page, Pagination, PerPage, paginate
from kubedag.server.routing.registry import ALL_NAMESPACES_PREFIX, Access, Call, Routes
from kubedag.server.runs.views import RunSummary
from kubedag.store.summary import Summary
from kubedag.tenancy.permissions import Permission

route = Routes("queues")
all_namespaces_route = Routes("all namespaces", ALL_NAMESPACES_PREFIX)

_MAX_LISTED_RUNS = 100


class QueueView(ApiModel):
    """A queue with its active runs."""

    namespace: str
    name: str = Field(description="Empty for the runs that are in no queue.")
    max_concurrency: int | None
    running_count: int
    queued_count: int
    running: list[RunSummary] = Field(description=f"The first {_MAX_LISTED_RUNS}.")
    queued: list[RunSummary] = Field(
        description="The same, in order. `message` says what each waits for."
    )


class Queues(ApiModel):
    """A page of queues."""

    queues: list[QueueView]
    pagination: Pagination


class _Queue(NamedTuple):
    namespace: str
    name: str
    max_concurrency: int | None
    runs: list[DAGRun]


@all_namespaces_route("GET", "/queues", Access.ANY_USER)
@route("GET", "/queues", Permission.LIST_RUNS)
async def list_queues(call: Call, page: Page = 1, per_page: PerPage = 50) -> Queues:
    """List the queues that a Namespace defines, and those that an active run names."""
    queues = []
    for namespace in await call.list_namespaces_with(Permission.LIST_RUNS):
        queues += _list_queues_in(call.backend, namespace)
    page_queues, pagination = paginate(queues, page, per_page)
    return Queues(queues=[_build_view(queue) for queue in page_queues], pagination=pagination)


def _list_queues_in(backend: Backend, namespace: str) -> list[_Queue]:
    resource = backend.namespaces.get("", namespace)
    spec = resource.spec if resource else NamespaceSpec()
    runs_by_queue: dict[str, list[DAGRun]] = {queue.name: [] for queue in spec.queues}
    runs = backend.archiver.runs.list_whole_in(namespace)
    for run in sorted(runs, key=lambda run: run.status.ticket):
        is_top_level = not run.sub_dag_call
        if is_top_level and not run.is_finished:
            runs_by_queue.setdefault(run.status.queue or run.spec.queue, []).append(run)
    return [
        _Queue(namespace, name, spec.concurrency(name) if name else None, runs_by_queue[name])
        for name in sorted(runs_by_queue)
    ]


def _build_view(queue: _Queue) -> QueueView:
    running = [run for run in queue.runs if run.status.pod_uid]
    queued = [run for run in queue.runs if not run.status.pod_uid]
    return QueueView(
        namespace=queue.namespace,
        name=queue.name,
        max_concurrency=queue.max_concurrency,
        running_count=len(running),
        queued_count=len(queued),
        running=_summarize_first(running),
        queued=_summarize_first(queued),
    )


def _summarize_first(runs: list[DAGRun]) -> list[RunSummary]:
    return [RunSummary.from_summary(Summary.from_run(run)) for run in runs[:_MAX_LISTED_RUNS]]
