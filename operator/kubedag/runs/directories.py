"""Which absolute directories of a run need scratch space in its pod."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from kubedag_runner.loading.needs import known_values, named_directories
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout
from kubedag_runner.workflow.inheritance import inherit

_MAX_MOUNTS = 32
_WRITABLE = (layout.WORKSPACE, layout.HOME, "/tmp", "/dev/shm")
# Programs and the kernel's files. A step may run in these, and nothing is mounted on them.
_SYSTEM = [
    "/bin",
    "/boot",
    "/dev",
    "/etc",
    "/lib",
    "/lib64",
    "/proc",
    "/root",
    "/run",
    "/sbin",
    "/sys",
    "/usr",
    "/var/run",
]


def scratch_directories(plan: Plan, volumes: Iterable[str]) -> list[str]:
    """The outermost directories that nothing makes writable yet."""
    covered = [Path(each) for each in (*_WRITABLE, *_SYSTEM, *layout.RESERVED, *volumes)]
    needed = [Path(each) for each in (*layout.RESERVED, layout.HOME)]
    chosen: list[Path] = []
    for path in sorted(set(_named(plan)), key=lambda each: (len(each.parts), each)):
        is_covered = any(path.is_relative_to(each) for each in (*covered, *chosen))
        would_hide = any(each.is_relative_to(path) for each in needed)
        if not (is_covered or would_hide or ":" in str(path)):
            chosen.append(path)
    return [str(path) for path in chosen[:_MAX_MOUNTS]]


def _named(plan: Plan) -> Iterator[Path]:
    base = plan.base_workflow
    fallback = (base.working_dir if base else "") or plan.default_working_dir
    fallback = plan.inherited_dir or fallback
    for definition in plan.definitions():
        for _, own in definition.workflows():
            is_root = own is plan.root_document
            workflow = inherit(own, base, is_root=is_root)
            if is_root and not workflow.working_dir:
                workflow = workflow.model_copy(update={"working_dir": fallback})
            scope = known_values(workflow, plan.params if is_root else None)
            scope = scope.with_env(
                {"DAG_NAMESPACE": plan.namespace, "DAG_NAME": own.name or definition.name}
            )
            yield from named_directories(workflow, scope, Path(layout.WORKSPACE), layout.HOME)
