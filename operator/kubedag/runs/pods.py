"""Builds a run's pod. It passes the `restricted` Pod Security level, whatever the workflow says."""

import json
from collections import defaultdict
from dataclasses import asdict
from typing import Any

from kubedag.resources.base import MANAGED_BY, NAMESPACE_LABEL, Manifest
from kubedag.resources.dagrun import DAGRun
from kubedag.resources.namespace import RUNNER_ACCOUNT
from kubedag.resources.pod import CONTAINER, QUEUE
from kubedag.resources.runner import Runner
from kubedag.runs import containers
from kubedag.runs.containers import literal
from kubedag.runs.directories import scratch_directories
from kubedag.runs.freezing import child_metadata, child_name
from kubedag.settings import RunnerSettings
from kubedag_runner.containers import in_pods
from kubedag_runner.loading.needs import known_values, packages_in
from kubedag_runner.loading.plan import Plan
from kubedag_runner.pod import layout
from kubedag_runner.records.shipment import AUDIENCE
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.origin import GitSource

_HANDLER_SECONDS = 30
_REPORTING_SECONDS = 30
_TOKEN_SECONDS = 3600
CONTAINER_SECURITY = {
    "allowPrivilegeEscalation": False,
    "readOnlyRootFilesystem": True,
    "capabilities": {"drop": ["ALL"]},
}
POD_SECURITY = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}


def start_timeout(plan: Plan, settings: RunnerSettings) -> int:
    own = Runner.model_validate(plan.workflow.runner).start_timeout_seconds
    return own or settings.start_timeout_seconds


def build_pod(run: DAGRun, plan: Plan, settings: RunnerSettings) -> Manifest:
    workflow, status = plan.workflow, run.status
    runner = Runner.model_validate(workflow.runner)
    storage = _Storage(run, plan, runner)
    container = {
        "image": runner.image or settings.image,
        "imagePullPolicy": runner.image_pull_policy or settings.image_pull_policy,
        "resources": runner.resources.to_manifest() if runner.resources else settings.resources,
        "securityContext": CONTAINER_SECURITY,
        "terminationMessagePolicy": "FallbackToLogsOnError",
    }
    arguments = [f"--namespace={run.namespace}", f"--run={run.name}", f"--attempt={status.attempt}"]
    arguments += [] if status.retry_delay_seconds is None else ["--will-be-retried"]
    arguments += ["--may-resume"] if status.may_resume else []
    arguments += ["--lasting-workspace"] if status.volume_name else []
    arguments += [f"--store={json.dumps(asdict(settings.store.for_runner()))}"]
    arguments += [f"--keep={literal(path)}" for path in storage.short_lived]
    main = {
        "name": CONTAINER,
        "args": arguments,
        "env": [{"name": "HOME", "value": layout.HOME}],
        "workingDir": "/",
        "volumeMounts": storage.mounts,
    }
    grace = _grace(workflow)
    spec = {
        "restartPolicy": "Never",
        "serviceAccountName": runner.service_account_name or RUNNER_ACCOUNT,
        "automountServiceAccountToken": True,
        "enableServiceLinks": False,
        "terminationGracePeriodSeconds": grace,
        "securityContext": POD_SECURITY | settings.pod_security_context,
        "imagePullSecrets": settings.image_pull_secrets
        + [s.to_manifest() for s in runner.image_pull_secrets],
        "initContainers": [container | storage.seeder] if storage.seeder else [],
        "containers": [container | main],
        "volumes": storage.volumes,
        "tolerations": [each.to_manifest() for each in runner.tolerations],
        **_placement(plan, runner),
    }
    if storage.has_containers:
        _make_room_for_containers(spec, plan, storage)
    if workflow.timeout_sec:
        # The runner keeps the time itself. This is for a runner that a step has frozen.
        spec["activeDeadlineSeconds"] = workflow.timeout_sec + grace + start_timeout(plan, settings)
    metadata = child_metadata(run, str(status.attempt))
    metadata["labels"] |= MANAGED_BY | {"app.kubernetes.io/component": "runner"}
    metadata["annotations"] = {
        QUEUE: status.queue,
        "kubectl.kubernetes.io/default-container": CONTAINER,
        "cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
    }
    return {"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec}


def build_claim(run: DAGRun, plan: Plan) -> Manifest | None:
    if not (wanted := Runner.model_validate(plan.workflow.runner).workspace):
        return None
    spec = {
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": wanted.storage_class_name,
        "resources": {"requests": {"storage": wanted.size}},
    }
    return {"metadata": child_metadata(run, "") | {"name": run.status.volume_name}, "spec": spec}


def _make_room_for_containers(spec: Manifest, plan: Plan, storage: "_Storage") -> None:
    runner, mounts = spec["containers"][0], storage.mounts
    standby = containers.on_standby(plan, mounts, storage.lasting)
    names = [blueprint.standby_name for blueprint in standby]
    volumes = {path: "subPath" not in mount for path, mount in containers.shareable(mounts).items()}
    if standby:
        # The kubelet starts the next container only after this hook. An init container would cost
        # the run two seconds.
        waiting = f"until [ -e {in_pods.READY} ]; do {in_pods.BUSYBOX} usleep 10000; done"
        command = [in_pods.BUSYBOX, "sh", "-c", waiting]
        runner["lifecycle"] = {"postStart": {"exec": {"command": command}}}
    # The pod has room for the steps once. Where they run, they can use it.
    limits = runner["resources"].get("limits", {})
    resources = {
        "requests": {"cpu": "1m", "memory": "1Mi"},
        "limits": {name: limits[name] for name in ("cpu", "memory") if name in limits},
    }
    for name, blueprint in zip(names, standby, strict=True):
        spec["containers"].append(
            containers.build_container(name, blueprint, mounts) | {"resources": resources}
        )
    sources = [source for blueprint in standby for source, _, _ in blueprint.mounts]
    setup = {"volumes": volumes, "standby": names, "sources": sources}
    runner["args"] = [*runner["args"], f"--containers={literal(json.dumps(setup))}"]
    # So that the runner can signal a container's entrypoint, which Kubernetes cannot.
    spec["shareProcessNamespace"] = True
    runner["env"] = [*runner["env"], {"name": "TINI_SUBREAPER", "value": "1"}]


def _grace(workflow: Workflow) -> int:
    """Long enough to end the steps, run the handlers, store the workspace and report."""
    handlers = filter(None, (workflow.handler_on.abort, workflow.handler_on.exit))
    handling = sum(handler.timeout_sec or _HANDLER_SECONDS for handler in handlers)
    return min(workflow.max_clean_up_time_sec + handling + _REPORTING_SECONDS, 86400)


def _placement(plan: Plan, runner: Runner) -> Manifest:
    scope = known_values(plan.workflow, plan.params)
    selector = {
        expand(k, scope): expand(v, scope) for k, v in plan.workflow.worker_selector.items()
    }
    return placement(plan.namespace, runner.node_selector | selector | plan.worker_selector)


def placement(namespace: str, selector: dict[str, str]) -> Manifest:
    """Selectors can only narrow the choice: the affinity applies on top of them."""
    terms = [
        {"matchExpressions": [{"key": NAMESPACE_LABEL, "operator": "DoesNotExist"}]},
        {"matchExpressions": [{"key": NAMESPACE_LABEL, "operator": "In", "values": [namespace]}]},
    ]
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}
    return {
        "nodeSelector": selector,
        "affinity": {"nodeAffinity": required},
    }


class _Storage:
    def __init__(self, run: DAGRun, plan: Plan, runner: Runner) -> None:
        self.volumes: list[Manifest] = []
        self.mounts: list[Manifest] = []
        self.seeder: Manifest = {}
        self.short_lived: list[str] = []
        """The directories that go with the pod."""
        self.lasting = [volume.mount_path for volume in runner.volumes if not volume.empty_dir]
        chosen = [volume.mount_path for volume in runner.volumes]
        for path in (layout.WORKSPACE, layout.HOME, "/tmp", layout.STATE):
            if path == layout.WORKSPACE and run.status.volume_name:
                self._mount(path, {"persistentVolumeClaim": {"claimName": run.status.volume_name}})
            elif path not in chosen:
                self._mount(path, {"emptyDir": {}})
        self._mount(layout.PLAN, {"configMap": {"name": child_name(run, "plan")}})
        token = {"path": "token", "audience": AUDIENCE, "expirationSeconds": _TOKEN_SECONDS}
        self._mount(layout.STORE, {"projected": {"sources": [{"serviceAccountToken": token}]}})
        self.has_containers = containers.uses_containers(plan)
        if self.has_containers:
            # In memory, because a command's variables pass through it.
            self._mount(in_pods.AGENTS, {"emptyDir": {"medium": "Memory"}})
            for path in in_pods.SPARE_VOLUMES:
                self._mount(path, {"emptyDir": {}})
        for name, keys in _secret_keys(plan).items():
            items = [{"key": key, "path": key} for key in sorted(keys)]
            # Optional, so that the runner can name what is missing and the pod does not hang.
            secret = {"secretName": name, "items": items, "optional": True}
            self._mount(f"{layout.SECRETS}/{name}", {"secret": secret})
        for name in sorted(git_secrets(plan)):
            self._mount(
                f"{layout.GIT_SECRETS}/{name}", {"secret": {"secretName": name, "optional": True}}
            )
        for volume in runner.volumes:
            self._mount(
                volume.mount_path,
                volume.source(),
                subPath=volume.sub_path,
                readOnly=volume.read_only,
            )
        if scratch := scratch_directories(plan, chosen):
            self.volumes.append({"name": "scratch", "emptyDir": {}})
            for index, path in enumerate(scratch):
                self.mounts.append({"name": "scratch", "mountPath": path, "subPath": str(index)})
            self.short_lived += scratch
            self.seeder = {
                "name": "scratch",
                "args": ["--seed", *map(literal, scratch)],
                "volumeMounts": [{"name": "scratch", "mountPath": layout.SEEDING}],
            }

    def _mount(self, path: str, source: Manifest, **options: Any) -> None:
        """A claim that is mounted twice must still be one volume, or the pod never starts."""
        same = (
            v["name"]
            for v in self.volumes
            if "persistentVolumeClaim" in source and source.items() <= v.items()
        )
        self.short_lived += (
            [path] if "emptyDir" in source and not path.startswith(in_pods.AGENTS) else []
        )
        name = next(same, None)
        if not name:
            name = f"volume-{len(self.volumes)}"
            self.volumes.append({"name": name} | source)
        self.mounts.append(
            {"name": name, "mountPath": path} | {k: v for k, v in options.items() if v}
        )


def _secret_keys(plan: Plan) -> dict[str, set[str]]:
    keys = defaultdict(set)
    for secret in (each for workflow in plan.workflows() for each in workflow.secrets):
        if secret.provider == "kubernetes":
            keys[secret.location[0]].add(secret.location[1])
    return keys


def git_secrets(plan: Plan) -> set[str]:
    """Only for a run that may fetch something."""
    fetches = plan.is_package or any(
        each.tools or any(packages_in(each)) for each in plan.workflows()
    )
    sources = [d.origin for d in plan.definitions() if isinstance(d.origin, GitSource)]
    own = {source.secret_name for source in sources}
    shared = plan.package_rules.get("credentials", {}).values() if fetches or "" in own else ()
    return {*own, *shared} - {""}
