"""The one template from which every pod and container that kubedag starts in a namespace is built.

A setting is added in two places. `PodTemplate.resolve` decides its value, and `pod_spec` or
`container` writes it. It then reaches the run's pod, the containers of its steps and its Jobs.

Everything that is built here passes the `restricted` Pod Security level.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

from kubedag.resources.base import NAMESPACE_LABEL, Manifest
from kubedag.resources.namespace import RUNNER_SERVICE_ACCOUNT
from kubedag.resources.pod_defaults import PodDefaults
from kubedag.resources.runner import Runner
from kubedag.resources.volumes import Volume
from kubedag.settings import RunnerSettings

_POD_SECURITY = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
_CONTAINER_SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
_EVICTION_PROTECTION = {
    "cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
    "karpenter.sh/do-not-disrupt": "true",
}
_COPIED_DEFAULTS = ("runtimeClassName", "topologySpreadConstraints", "dnsConfig", "hostAliases")
"""The fields of `podDefaults` that no workflow can set, and that go into a pod as they are."""
_REQUIRED_AFFINITY = "requiredDuringSchedulingIgnoredDuringExecution"


class ContainerKind(Enum):
    """Which image a container runs."""

    RUNNER = auto()
    """The template's image, with a read-only root file system."""
    STEP = auto()
    """An image that the workflow names."""


@dataclass(frozen=True, slots=True)
class PodTemplate:
    """The settings for the pods of one namespace and one DAG."""

    runner_image: str
    runner_image_pull_policy: str
    image_pull_secrets: list[Manifest]
    resources: Manifest
    """They are for a whole pod, so its builder decides which container gets them."""
    volumes: list[Volume]
    """Each container mounts these. See `kubedag.runs.mounts`."""
    labels: dict[str, str]
    annotations: dict[str, str]
    env: list[Manifest]
    env_from: list[Manifest]
    security_context: Manifest
    service_account_name: str
    priority_class_name: str | None
    node_selector: dict[str, str]
    tolerations: list[Manifest]
    affinity: Manifest
    copied_fields: Manifest

    @classmethod
    def resolve(
        cls, chart: RunnerSettings, namespace: str, defaults: PodDefaults, dag: Runner | None = None
    ) -> Self:
        """Apply the chart's `runner`, then the `podDefaults`, then the DAG's `runner`.

        `defaults` are the chart's and the Namespace's together, and `dag` has inherited the base
        config by now. For a Job, `dag` has the step's own options on top.
        """
        dag = dag or Runner()
        dag_pull_secrets = [secret.to_manifest() for secret in dag.image_pull_secrets]
        volumes = {volume.mount_path: volume for volume in (*defaults.volumes, *dag.volumes)}
        ids = defaults.security_context.to_manifest() if defaults.security_context else {}
        affinity = defaults.affinity.to_manifest() if defaults.affinity else {}
        if chart.reserved_nodes:
            affinity = _keep_off_reserved_nodes(affinity, namespace)
        written_defaults = defaults.to_manifest()
        return cls(
            runner_image=dag.image or chart.image,
            runner_image_pull_policy=dag.image_pull_policy or chart.image_pull_policy,
            image_pull_secrets=[*chart.image_pull_secrets, *dag_pull_secrets],
            resources=dag.resources.to_manifest() if dag.resources else chart.resources,
            volumes=list(volumes.values()),
            labels=defaults.labels | dag.labels,
            annotations=_EVICTION_PROTECTION | defaults.annotations | dag.annotations,
            env=written_defaults.get("env", []),
            env_from=defaults.env_from,
            security_context=_POD_SECURITY | chart.pod_security_context | ids,
            service_account_name=dag.service_account_name or RUNNER_SERVICE_ACCOUNT,
            priority_class_name=dag.priority_class_name or defaults.priority_class_name,
            node_selector=defaults.node_selector | dag.node_selector,
            tolerations=[item.to_manifest() for item in (*defaults.tolerations, *dag.tolerations)],
            affinity=affinity,
            copied_fields={
                name: value for name, value in written_defaults.items() if name in _COPIED_DEFAULTS
            },
        )

    def pod_metadata(self, own: Manifest) -> Manifest:
        """Return a pod's own metadata, with the template's labels and annotations under it."""
        return own | {
            "labels": self.labels | own.get("labels", {}),
            "annotations": self.annotations | own.get("annotations", {}),
        }

    def pod_spec(
        self,
        containers: list[Manifest],
        volumes: list[Manifest],
        *,
        grace_seconds: int,
        mounts_token: bool,
    ) -> Manifest:
        """Return the spec of a pod that runs once, around containers from `container`."""
        return self.copied_fields | {
            "restartPolicy": "Never",
            "serviceAccountName": self.service_account_name,
            "automountServiceAccountToken": mounts_token,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": grace_seconds,
            "securityContext": self.security_context,
            "imagePullSecrets": self.image_pull_secrets,
            "containers": containers,
            "volumes": volumes,
            "priorityClassName": self.priority_class_name,
            "nodeSelector": self.node_selector,
            "tolerations": self.tolerations,
            "affinity": self.affinity or None,
        }

    def container(self, kind: ContainerKind, own_fields: Manifest) -> Manifest:
        """Return a container with its own fields on top of the template's.

        Its `securityContext` is merged, and cannot loosen what `restricted` demands.
        """
        container: Manifest = {}
        security_context = own_fields.get("securityContext", {}) | _CONTAINER_SECURITY
        if kind is ContainerKind.RUNNER:
            container["image"] = self.runner_image
            container["imagePullPolicy"] = self.runner_image_pull_policy
            security_context["readOnlyRootFilesystem"] = True
        env = {variable["name"]: variable for variable in (*self.env, *own_fields.get("env", []))}
        merged_fields = {
            "securityContext": security_context,
            "env": list(env.values()),
            "envFrom": [*self.env_from, *own_fields.get("envFrom", [])],
        }
        return container | own_fields | merged_fields


def _keep_off_reserved_nodes(affinity: Manifest, namespace: str) -> Manifest:
    """Narrow an affinity to the nodes that are not reserved for another namespace.

    A node must match one term, and all of that term's expressions. So each term is narrowed. The
    affinity applies on top of a node selector, which can only narrow the choice further.
    """
    is_shared = {"key": NAMESPACE_LABEL, "operator": "DoesNotExist"}
    is_own = {"key": NAMESPACE_LABEL, "operator": "In", "values": [namespace]}
    node_affinity = affinity.get("nodeAffinity", {})
    given_terms = node_affinity.get(_REQUIRED_AFFINITY, {}).get("nodeSelectorTerms") or [{}]
    terms = [
        term | {"matchExpressions": [*term.get("matchExpressions", []), expression]}
        for term in given_terms
        for expression in (is_shared, is_own)
    ]
    required = {_REQUIRED_AFFINITY: {"nodeSelectorTerms": terms}}
    return affinity | {"nodeAffinity": node_affinity | required}


def escape_variables(text: str) -> str:
    """Escape a word of `command` or `args`, or a variable's value, against `$(NAME)` expansion."""
    return text.replace("$", "$$")
