"""The containers that steps run in, as the pod has them. See kubedag_runner.containers.in_pods."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from kubedag.resources.base import Manifest
from kubedag_runner.containers import in_pods
from kubedag_runner.containers.contract import ContainerRequest, mounts_of
from kubedag_runner.containers.in_pods import PodContainerSpec
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.needs import containers_in, known_values, packages_in
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.origin import Synced

_MOST_ON_STANDBY = 16
_PROCESS = {"HOME": layout.HOME}
_ALWAYS_SHARED = (layout.WORKSPACE, layout.HOME, layout.STATE, in_pods.AGENTS)


def literal(argument: str) -> str:
    """Kubernetes would expand $(NAME) in it."""
    return argument.replace("$", "$$")


def uses_containers(plan: Plan) -> bool:
    """What an action package needs is not known before it is fetched."""
    return plan.is_package or any(
        any(containers_in(w)) or any(packages_in(w)) for w in plan.workflows()
    )


def shareable(mounts: list[Manifest]) -> dict[str, Manifest]:
    """The runner's mounts that a step's container may have too: not the run's tokens and
    Secrets."""
    return {
        m["mountPath"]: m
        for m in mounts
        if not m["mountPath"].startswith(("/etc/kubedag", "/var/run/secrets/kubernetes.io"))
    }


def on_standby(plan: Plan, mounts: list[Manifest], lasting: list[str]) -> list[PodContainerSpec]:
    """The root DAG's containers that could not be added later, as far as they are known by now."""
    found: dict[str, PodContainerSpec] = {}
    there = [_file_directory(plan) / name for name in plan.root.files]
    # Any path of the workspace may be one of a repository's.
    lasting = [*lasting, layout.WORKSPACE] if plan.root.origin else lasting

    def is_there(source: str) -> bool:
        is_lasting = any(Path(source).is_relative_to(each) for each in lasting)
        is_file = any(path.is_relative_to(source) for path in there)
        return (is_lasting or is_file) and source not in shareable(mounts)

    for blueprint, is_needed in _foreseen(plan):
        sources = [source for source, _, _ in blueprint.mounts]
        if (is_needed or any(map(is_there, sources))) and all(
            _covering(mounts, s) for s in sources
        ):
            found[blueprint.standby_name] = blueprint
    return list(found.values())[:_MOST_ON_STANDBY]


def _file_directory(plan: Plan) -> Path:
    origin = plan.root.origin
    return (
        Path(layout.WORKSPACE, origin.file).parent
        if isinstance(origin, Synced)
        else Path(layout.WORKSPACE)
    )


def _foreseen(plan: Plan) -> Iterator[tuple[PodContainerSpec, bool]]:
    workflow, base = plan.workflow, plan.base_workflow
    scope = known_values(workflow, plan.params).with_env({"DAG_NAMESPACE": plan.namespace})
    inherited = directories.Directory(Path(plan.inherited_dir), "") if plan.inherited_dir else None
    candidates = directories.Candidates(
        workflow.working_dir,
        inherited,
        base.working_dir if base else "",
        plan.default_working_dir,
        _file_directory(plan),
    )
    for step, spec, options, has_command in containers_in(workflow):
        with suppress(KubedagError):
            directory = directories.for_dag(candidates, scope, _PROCESS)
            directory = directories.for_step(
                step.working_dir if step else "", directory, scope, _PROCESS
            )
            order = ContainerRequest(
                spec.filled_in(scope), mounts_of(spec, scope, directory.path, _PROCESS)
            )
            blueprint = PodContainerSpec.of(order)
            is_known = (
                "$" not in repr(blueprint) and blueprint.image.strip() == blueprint.image != ""
            )
            if (
                has_command
                and is_known
                and not any(in_pods.unsupported_in_pod(order.spec, options))
            ):
                yield (
                    blueprint,
                    not step or step in (workflow.handler_on.abort, workflow.handler_on.exit),
                )


def _covering(mounts: list[Manifest], source: str) -> Manifest | None:
    places, path = shareable(mounts), Path(source)
    return next((places[str(p)] for p in (path, *path.parents) if str(p) in places), None)


def build_container(name: str, blueprint: PodContainerSpec, mounts: list[Manifest]) -> Manifest:
    """From the runner's own mounts alone, so it can reach nothing that the runner cannot."""
    chosen = {}
    for source, target, is_read_only in (
        *((path, path, False) for path in _ALWAYS_SHARED),
        *blueprint.mounts,
    ):
        if ".." in Path(source).parts or not (covering := _covering(mounts, source)):
            raise KubedagError(f"{source} is on no volume of the pod.")
        part = Path(covering.get("subPath", ""), Path(source).relative_to(covering["mountPath"]))
        chosen[target] = {
            "name": covering["name"],
            "mountPath": target,
            "readOnly": is_read_only or covering.get("readOnly", False),
        } | ({"subPath": str(part)} if part.parts else {})
    security: Manifest = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
    for field, number in zip(("runAsUser", "runAsGroup"), blueprint.user.split(":"), strict=False):
        security |= {field: int(number)} if number.isdecimal() and int(number) else {}
    return {
        "name": name,
        "image": blueprint.image,
        "imagePullPolicy": blueprint.pull_policy,
        "command": in_pods.agent_command(name),
        "workingDir": blueprint.working_dir,
        "securityContext": security,
        "volumeMounts": list(chosen.values()),
    }
