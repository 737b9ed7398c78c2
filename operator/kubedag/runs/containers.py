"""Builds the containers that steps run in. See `kubedag_runner.containers.in_pods` for the idea."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from kubedag.resources.base import Manifest
from kubedag.runs.mounts import given_mounts
from kubedag.runs.pod_template import ContainerKind, PodTemplate
from kubedag_runner.containers.contract import ContainerRequest, resolve_mounts
from kubedag_runner.containers.in_pods import (
    AGENT_VOLUME,
    ContainerMount,
    PodContainerSpec,
    agent_command,
    unsupported_in_pod,
)
from kubedag_runner.errors import KubedagError
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import (
    ContainerUse,
    find_containers,
    find_device_holder,
    find_packages,
    static_scope,
)
from kubedag_runner.pod import layout
from kubedag_runner.workflow import directories
from kubedag_runner.workflow.origin import SyncedSource

_MAX_STANDBY_CONTAINERS = 16
_RUNNER_VARIABLES = {"HOME": layout.HOME}
_ALWAYS_SHARED = (layout.WORKSPACE, layout.HOME, layout.STATE, AGENT_VOLUME)
_CREDENTIAL_DIRECTORIES = ("/etc/kubedag/", "/var/run/secrets/kubernetes.io")
_RUNNER_ONLY_VARIABLES = ("HOME", "TINI_SUBREAPER")


class _ForeseenContainer(NamedTuple):
    spec: PodContainerSpec
    use: ContainerUse


class StandbyContainer(NamedTuple):
    """A step's container that is in the run's pod from the start."""

    spec: PodContainerSpec
    holds_devices: bool
    """It gets the DAG's GPUs and other devices, in place of the runner's container."""


def uses_containers(plan: Plan) -> bool:
    """Return whether the run may need one. What an action needs is unknown until it is fetched."""
    return plan.is_package or any(
        any(find_containers(workflow)) or any(find_packages(workflow))
        for workflow in plan.workflows()
    )


def shareable_mounts(runner_mounts: list[Manifest]) -> dict[str, Manifest]:
    """Return by path the mounts that `container.volumes` may name: not the tokens and Secrets."""
    return {
        mount["mountPath"]: mount
        for mount in runner_mounts
        if not mount["mountPath"].startswith(_CREDENTIAL_DIRECTORIES)
    }


def build_step_container(
    template: PodTemplate, name: str, spec: PodContainerSpec, runner_mounts: list[Manifest]
) -> Manifest:
    """Return a container that runs the agent.

    Its mounts are made from the runner's alone, so it can reach nothing that the runner cannot.
    """
    available = shareable_mounts(runner_mounts)
    shared = [ContainerMount(path, path, read_only=False) for path in _ALWAYS_SHARED]
    # Of two mounts at one target, the later wins.
    mounts = {mount["mountPath"]: mount for mount in given_mounts(runner_mounts)}
    mounts |= {mount.target: _volume_mount(mount, available) for mount in (*shared, *spec.mounts)}
    fields = {
        "name": name,
        "image": spec.image,
        "imagePullPolicy": spec.pull_policy,
        "command": agent_command(name),
        "workingDir": spec.working_dir,
        "securityContext": _user_and_group(spec.user),
        "volumeMounts": list(mounts.values()),
    }
    return template.container(ContainerKind.STEP, fields)


def build_ephemeral_container(
    template: PodTemplate, name: str, spec: PodContainerSpec, runner: Manifest
) -> Manifest:
    """Return a step's container for a pod that exists. `runner` is that pod's own container.

    Admission changes only the containers that a pod is created with. So the variables and mounts
    are copied from the runner's, with the token and the cloud identity that admission has added.
    """
    env = [item for item in runner.get("env", []) if item["name"] not in _RUNNER_ONLY_VARIABLES]
    template = replace(template, env=env, env_from=runner.get("envFrom", []))
    container = build_step_container(template, name, spec, runner["volumeMounts"])
    # An ephemeral container may have no `subPath`. One that is foreseen to need it is on standby.
    own_targets = {mount.target for mount in spec.mounts}
    container["volumeMounts"] = [
        mount
        for mount in container["volumeMounts"]
        if "subPath" not in mount or mount["mountPath"] in own_targets
    ]
    return container


def _volume_mount(mount: ContainerMount, available: dict[str, Manifest]) -> Manifest:
    source = Path(mount.source)
    covering = _find_covering_mount(source, available)
    if not covering or ".." in source.parts:
        raise KubedagError(f"{mount.source} is on no volume of the pod.")
    volume_mount = {
        "name": covering["name"],
        "mountPath": mount.target,
        "readOnly": mount.read_only or covering.get("readOnly", False),
    }
    sub_path = Path(covering.get("subPath", ""), source.relative_to(covering["mountPath"]))
    if sub_path.parts:
        volume_mount["subPath"] = str(sub_path)
    return volume_mount


def _find_covering_mount(path: Path, available: dict[str, Manifest]) -> Manifest | None:
    for directory in (path, *path.parents):
        if str(directory) in available:
            return available[str(directory)]
    return None


def _user_and_group(user: str) -> Manifest:
    """Turn `UID:GID` into fields of a `securityContext`, leaving out root and any name."""
    fields = {}
    for field, number in zip(("runAsUser", "runAsGroup"), user.split(":"), strict=False):
        if number.isdecimal() and int(number) != 0:
            fields[field] = int(number)
    return fields


def find_standby_containers(
    plan: Plan, runner_mounts: list[Manifest], persistent_directories: list[str]
) -> list[StandbyContainer]:
    """Return the root DAG's containers that could not be added later, as far as they are known."""
    available = shareable_mounts(runner_mounts)
    inline_files = [_file_directory(plan) / name for name in plan.root.files]
    filled_directories = list(persistent_directories)
    if plan.root.origin:
        # Any path of the workspace may be one of a repository's.
        filled_directories.append(layout.WORKSPACE)

    def needs_sub_path(source: str) -> bool:
        """Return whether this is a part of a volume that has content before the first step."""
        is_in_filled_directory = any(map(Path(source).is_relative_to, filled_directories))
        holds_inline_file = any(file.is_relative_to(source) for file in inline_files)
        return (is_in_filled_directory or holds_inline_file) and source not in available

    workflow = plan.workflow
    handlers = workflow.handler_on
    stop_handlers = (handlers.abort, handlers.failure, handlers.exit)
    device_holder = find_device_holder(workflow)
    is_given_sub_path = any("subPath" in mount for mount in given_mounts(runner_mounts))
    standby: dict[str, StandbyContainer] = {}
    for spec, use in _foresee_containers(plan):
        sources = [mount.source for mount in spec.mounts]
        may_run_after_stop = not use.step or use.step in stop_handlers
        has_sub_path = is_given_sub_path or any(map(needs_sub_path, sources))
        is_device_taken = any(container.holds_devices for container in standby.values())
        holds_devices = use.spec == device_holder and not is_device_taken
        cannot_be_added_later = may_run_after_stop or has_sub_path or holds_devices
        is_mountable = all(_find_covering_mount(Path(source), available) for source in sources)
        if cannot_be_added_later and is_mountable:
            standby.setdefault(spec.standby_name, StandbyContainer(spec, holds_devices))
    return list(standby.values())[:_MAX_STANDBY_CONTAINERS]


def _foresee_containers(plan: Plan) -> Iterator[_ForeseenContainer]:
    """Yield the containers that take commands and whose settings are known before the run."""
    workflow = plan.workflow
    scope = static_scope(workflow, plan.params).with_env({"DAG_NAMESPACE": plan.namespace})
    candidates = _working_directory_candidates(plan)
    for use in find_containers(workflow):
        step, container, options, has_command = use
        step_working_dir = step.working_dir if step else ""
        try:
            directory = directories.choose_dag_directory(candidates, scope, _RUNNER_VARIABLES)
            directory = directories.choose_step_directory(
                step_working_dir, directory, scope, _RUNNER_VARIABLES
            )
            mounts = resolve_mounts(container, scope, directory.path, _RUNNER_VARIABLES)
            request = ContainerRequest(container.expand_references(scope), mounts)
        except KubedagError:
            # The runner tries again when the step starts, and knows more by then.
            continue
        spec = PodContainerSpec.from_request(request)
        is_supported = not any(unsupported_in_pod(request.spec, options))
        if has_command and is_supported and _is_fully_known(spec):
            yield _ForeseenContainer(spec, use)


def _is_fully_known(spec: PodContainerSpec) -> bool:
    has_reference = "$" in repr(spec)
    # The API server would refuse the whole pod for an image that is empty or has spaces around it.
    has_valid_image = spec.image != "" and spec.image == spec.image.strip()
    return has_valid_image and not has_reference


def _working_directory_candidates(plan: Plan) -> directories.DirectoryCandidates:
    base = plan.base_workflow
    inherited = directories.Directory(Path(plan.inherited_dir), "") if plan.inherited_dir else None
    return directories.DirectoryCandidates(
        plan.workflow.working_dir,
        inherited,
        base.working_dir if base else "",
        plan.default_working_dir,
        _file_directory(plan),
    )


def _file_directory(plan: Plan) -> Path:
    """Return where the runner will put the root DAG's files."""
    origin = plan.root.origin
    if isinstance(origin, SyncedSource):
        return Path(layout.WORKSPACE, origin.file).parent
    return Path(layout.WORKSPACE)
