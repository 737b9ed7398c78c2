"""The volumes of a run's pod, and where the runner's container mounts them."""

from collections import defaultdict

from kubedag.resources.base import Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.volumes import Volume
from kubedag.runs.containers import uses_containers
from kubedag.runs.directories import namespace_volumes, scratch_directories
from kubedag.runs.freezing import child_name
from kubedag.runs.mounts import INTERNAL_VOLUME_PREFIX, SCRATCH_VOLUME_NAME, build_volumes
from kubedag_runner.containers.in_pods import AGENT_VOLUME, SPARE_VOLUMES
from kubedag_runner.loading.plan import Plan
from kubedag_runner.loading.requirements import find_packages
from kubedag_runner.pod import layout
from kubedag_runner.protocol.endpoints import TOKEN_AUDIENCE
from kubedag_runner.workflow.origin import GitSource

_TOKEN_LIFETIME_SECONDS = 3600


class RunVolumes:
    """Works out the volumes and the mounts for one attempt of a run."""

    def __init__(self, run: DAGRun, plan: Plan, given_volumes: list[Volume]) -> None:
        volumes = [*namespace_volumes(plan, given_volumes), *given_volumes]
        self.volumes: list[Manifest] = []
        self.mounts: list[Manifest] = []
        self.ephemeral_directories: list[str] = []
        """The run's directories that are lost with the pod."""
        self.persistent_directories = [
            volume.mount_path for volume in volumes if not volume.empty_dir
        ]
        """The DAG's own mounts that have content before the first step."""
        self.has_containers = uses_containers(plan)
        dag_mount_paths = [volume.mount_path for volume in volumes]
        self.scratch_directories = scratch_directories(plan, dag_mount_paths)

        self._add_writable_directories(run, dag_mount_paths)
        self._add_plan_and_token(run)
        if self.has_containers:
            self._add_container_volumes()
        self._add_secrets(plan)
        self._add_given_volumes(volumes)
        self._add_scratch_directories()

    def _add_writable_directories(self, run: DAGRun, dag_mount_paths: list[str]) -> None:
        claim_name = run.status.volume_name
        for path in (layout.WORKSPACE, layout.HOME, "/tmp", layout.STATE):
            if path == layout.WORKSPACE and claim_name:
                self._add(path, {"persistentVolumeClaim": {"claimName": claim_name}})
            elif path not in dag_mount_paths:
                self._add(path, {"emptyDir": {}})

    def _add_plan_and_token(self, run: DAGRun) -> None:
        self._add(layout.PLAN, {"configMap": {"name": child_name(run, "plan")}})
        token = {
            "path": "token",
            "audience": TOKEN_AUDIENCE,
            "expirationSeconds": _TOKEN_LIFETIME_SECONDS,
        }
        self._add(layout.STORE_TOKEN, {"projected": {"sources": [{"serviceAccountToken": token}]}})

    def _add_container_volumes(self) -> None:
        # In memory, because a command's variables pass through it.
        self._add(AGENT_VOLUME, {"emptyDir": {"medium": "Memory"}})
        for path in SPARE_VOLUMES:
            self._add(path, {"emptyDir": {}})

    def _add_secrets(self, plan: Plan) -> None:
        """Mount each as optional, so that the pod starts and the runner can name a missing one."""
        for name, keys in _secret_keys(plan).items():
            items = [{"key": key, "path": key} for key in sorted(keys)]
            secret = {"secretName": name, "items": items, "optional": True}
            self._add(f"{layout.SECRETS}/{name}", {"secret": secret})
        for name in sorted(git_secrets(plan)):
            secret = {"secretName": name, "optional": True}
            self._add(f"{layout.GIT_SECRETS}/{name}", {"secret": secret})

    def _add_scratch_directories(self) -> None:
        if self.scratch_directories:
            self.volumes.append({"name": SCRATCH_VOLUME_NAME, "emptyDir": {}})
        for index, path in enumerate(self.scratch_directories):
            mount = {"name": SCRATCH_VOLUME_NAME, "mountPath": path, "subPath": str(index)}
            self.mounts.append(mount)
            self.ephemeral_directories.append(path)

    def _add_given_volumes(self, volumes: list[Volume]) -> None:
        pod_volumes, mounts = build_volumes(volumes)
        self.volumes += pod_volumes
        self.mounts += mounts
        self.ephemeral_directories += [volume.mount_path for volume in volumes if volume.empty_dir]

    def _add(self, path: str, source: Manifest) -> None:
        name = f"{INTERNAL_VOLUME_PREFIX}{len(self.volumes)}"
        self.volumes.append({"name": name} | source)
        self.mounts.append({"name": name, "mountPath": path})
        # The paths of the spare volumes begin like the agent's. Neither holds the run's files.
        is_for_containers = path.startswith(AGENT_VOLUME)
        if "emptyDir" in source and not is_for_containers:
            self.ephemeral_directories.append(path)


def _secret_keys(plan: Plan) -> dict[str, set[str]]:
    """Return, for each Secret, the keys that the plan's workflows read."""
    keys = defaultdict(set)
    for workflow in plan.workflows():
        for secret in workflow.secrets:
            if secret.provider == "kubernetes":
                name, key = secret.location
                keys[name].add(key)
    return keys


def git_secrets(plan: Plan) -> set[str]:
    """Return the Secrets with Git credentials that the pod mounts.

    It gets the namespace's shared ones only if it may fetch something with them.
    """
    origins = [definition.origin for definition in plan.definitions()]
    names = {origin.secret_name for origin in origins if isinstance(origin, GitSource)}
    has_source_without_secret = "" in names
    fetches_packages = plan.is_package or any(
        workflow.tools or any(find_packages(workflow)) for workflow in plan.workflows()
    )
    if fetches_packages or has_source_without_secret:
        names.update(plan.package_rules.get("credentials", {}).values())
    return names - {""}
