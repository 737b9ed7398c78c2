"""Decides which absolute directories of a run need scratch space or a volume in its pod."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from kubedag.resources.volumes import Volume, working_dir_volume
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import find_directories, static_scope
from kubedag_runner.pod import layout
from kubedag_runner.workflow.inheritance import apply_inheritance

_MAX_SCRATCH_DIRECTORIES = 32
_WRITABLE_DIRECTORIES = (layout.WORKSPACE, layout.HOME, "/tmp", "/dev/shm")
# These hold programs and the kernel's files. A step may run in them, but nothing is mounted there.
_SYSTEM_DIRECTORIES = (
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
)
_NEEDED_BY_RUNNER = (*layout.RESERVED, layout.HOME)


def scratch_directories(plan: Plan, mount_paths: Iterable[str]) -> list[str]:
    """Return the outermost directories that the plan names and nothing makes writable yet."""
    covered = [*_WRITABLE_DIRECTORIES, *_SYSTEM_DIRECTORIES, *layout.RESERVED, *mount_paths]
    outermost_first = sorted(set(_named_in(plan)), key=lambda path: (len(path.parts), path))
    scratch: list[str] = []
    for path in outermost_first:
        is_covered = any(path.is_relative_to(directory) for directory in (*covered, *scratch))
        would_hide_runner = any(Path(needed).is_relative_to(path) for needed in _NEEDED_BY_RUNNER)
        is_valid_mount_path = ":" not in str(path)
        if is_valid_mount_path and not is_covered and not would_hide_runner:
            scratch.append(str(path))
    return scratch[:_MAX_SCRATCH_DIRECTORIES]


def namespace_volumes(plan: Plan, own_volumes: list[Volume]) -> list[Volume]:
    """Return the volume of the namespace's default directory, if the run works in there.

    Other runs do not get it, since a claim can tie a pod to one node.
    """
    if not plan.default_working_dir_claim:
        return []
    volume = working_dir_volume(plan.default_working_dir, plan.default_working_dir_claim)
    mount_path = Path(volume.mount_path)
    is_covered = any(mount_path.is_relative_to(own.mount_path) for own in own_volumes)
    is_used = any(path.is_relative_to(mount_path) for path in _named_in(plan))
    return [volume] if is_used and not is_covered else []


def _named_in(plan: Plan) -> Iterator[Path]:
    """Yield the directories that any workflow of the plan names, as far as they are known."""
    base = plan.base_workflow
    base_working_dir = base.working_dir if base else ""
    default_working_dir = plan.inherited_dir or base_working_dir or plan.default_working_dir
    for definition in plan.definitions():
        for _, document in definition.workflows():
            is_root = document is plan.root_document
            workflow = apply_inheritance(document, base, is_root=is_root)
            if is_root and not workflow.working_dir:
                workflow = workflow.model_copy(update={"working_dir": default_working_dir})
            scope = static_scope(workflow, plan.params if is_root else None)
            scope = scope.with_env(
                {"DAG_NAMESPACE": plan.namespace, "DAG_NAME": document.name or definition.name}
            )
            yield from find_directories(workflow, scope, Path(layout.WORKSPACE), layout.HOME)
