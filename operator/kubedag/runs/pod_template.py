"""The one template from which every pod and container that kubedag starts in a namespace is built.

A setting is added in two places. `PodTemplate.resolve` decides its value, and `pod_spec` or
`container` writes it. It then reaches the run's pod, the containers of its steps and its Jobs.
Where one kind of container differs from the others, its `ContainerKind` says so.

Everything that is built here passes the `restricted` Pod Security level.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

from kubedag.resources.base import NAMESPACE_LABEL, Manifest
from kubedag.resources.namespace import RUNNER_SERVICE_ACCOUNT
from kubedag.resources.runner import Runner
from kubedag.settings import RunnerSettings

_POD_SECURITY = {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}}
_CONTAINER_SECURITY = {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}
_MINIMAL_REQUESTS = {"cpu": "1m", "memory": "1Mi"}


class ResourcePolicy(Enum):
    """Which of the template's `resources` a container gets."""

    ALL = auto()
    LIMITS_ONLY = auto()
    """It requests next to nothing, because the runner's container has reserved room for steps."""
    NONE = auto()


@dataclass(frozen=True, slots=True)
class ContainerKind:
    """How one kind of container departs from the others."""

    uses_runner_image: bool
    """It gets the template's image and pull policy, and a read-only root file system."""
    resources: ResourcePolicy


RUNNER_CONTAINER = ContainerKind(uses_runner_image=True, resources=ResourcePolicy.ALL)
"""The runner, the init container that fills its scratch directories, and the agent's sandbox."""
STANDBY_CONTAINER = ContainerKind(uses_runner_image=False, resources=ResourcePolicy.LIMITS_ONLY)
"""A step's container that is in the run's pod from the start."""
EPHEMERAL_CONTAINER = ContainerKind(uses_runner_image=False, resources=ResourcePolicy.NONE)
"""A step's container that is added later. Kubernetes allows it no resources."""
JOB_CONTAINER = ContainerKind(uses_runner_image=False, resources=ResourcePolicy.ALL)
"""The container of a `k8s.run` step."""


@dataclass(frozen=True, slots=True)
class PodTemplate:
    """The settings for the pods of one namespace and one DAG."""

    namespace: str
    runner_image: str
    runner_image_pull_policy: str
    image_pull_secrets: list[Manifest]
    resources: Manifest
    security_context: Manifest
    service_account_name: str
    node_selector: dict[str, str]
    tolerations: list[Manifest]

    @classmethod
    def resolve(cls, chart: RunnerSettings, namespace: str, dag: Runner | None = None) -> Self:
        """Apply the chart's settings, then the Namespace's, then the DAG's.

        A Namespace has its say through its base config, which a DAG's `runner` has inherited by
        now. For a Job, `dag` is the step's own options. Without `dag`, only the chart's apply.
        """
        dag = dag or Runner()
        dag_pull_secrets = [secret.to_manifest() for secret in dag.image_pull_secrets]
        return cls(
            namespace=namespace,
            runner_image=dag.image or chart.image,
            runner_image_pull_policy=dag.image_pull_policy or chart.image_pull_policy,
            image_pull_secrets=[*chart.image_pull_secrets, *dag_pull_secrets],
            resources=dag.resources.to_manifest() if dag.resources else chart.resources,
            security_context=_POD_SECURITY | chart.pod_security_context,
            service_account_name=dag.service_account_name or RUNNER_SERVICE_ACCOUNT,
            node_selector=dag.node_selector,
            tolerations=[toleration.to_manifest() for toleration in dag.tolerations],
        )

    def pod_spec(
        self,
        containers: list[Manifest],
        volumes: list[Manifest],
        *,
        grace_seconds: int,
        mounts_token: bool,
    ) -> Manifest:
        """Return the spec of a pod that runs once, around containers from `container`."""
        return {
            "restartPolicy": "Never",
            "serviceAccountName": self.service_account_name,
            "automountServiceAccountToken": mounts_token,
            "enableServiceLinks": False,
            "terminationGracePeriodSeconds": grace_seconds,
            "securityContext": self.security_context,
            "imagePullSecrets": self.image_pull_secrets,
            "containers": containers,
            "volumes": volumes,
            "tolerations": self.tolerations,
            **_placement(self.namespace, self.node_selector),
        }

    def container(self, kind: ContainerKind, own_fields: Manifest) -> Manifest:
        """Return a container with its own fields on top of the template's.

        Its `securityContext` is merged, and cannot loosen what `restricted` demands.
        """
        container: Manifest = {}
        security_context = own_fields.get("securityContext", {}) | _CONTAINER_SECURITY
        if kind.uses_runner_image:
            container["image"] = self.runner_image
            container["imagePullPolicy"] = self.runner_image_pull_policy
            security_context["readOnlyRootFilesystem"] = True
        if kind.resources is ResourcePolicy.ALL:
            container["resources"] = self.resources
        elif kind.resources is ResourcePolicy.LIMITS_ONLY:
            container["resources"] = {
                "requests": _MINIMAL_REQUESTS,
                "limits": self._cpu_and_memory_limits(),
            }
        return container | own_fields | {"securityContext": security_context}

    def _cpu_and_memory_limits(self) -> Manifest:
        """Return only these limits, because one on a GPU would claim a second GPU."""
        limits = self.resources.get("limits", {})
        return {name: limits[name] for name in ("cpu", "memory") if name in limits}


def _placement(namespace: str, node_selector: dict[str, str]) -> Manifest:
    """Return the fields that keep a pod off the nodes that are reserved for another namespace.

    The affinity applies on top of the selector, so a selector can only narrow the choice.
    """
    is_shared = {"key": NAMESPACE_LABEL, "operator": "DoesNotExist"}
    is_own = {"key": NAMESPACE_LABEL, "operator": "In", "values": [namespace]}
    terms = [{"matchExpressions": [is_shared]}, {"matchExpressions": [is_own]}]
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}
    return {"nodeSelector": node_selector, "affinity": {"nodeAffinity": required}}


def escape_variables(text: str) -> str:
    """Escape a word of `command` or `args`, or a variable's value, against `$(NAME)` expansion."""
    return text.replace("$", "$$")
