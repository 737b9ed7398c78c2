"""Where each kind of object lives in the Kubernetes API."""

from dataclasses import dataclass
from urllib.parse import quote

from kubedag.resources.base import API_VERSION

_RBAC = "rbac.authorization.k8s.io/v1"
_ADMISSION = "admissionregistration.k8s.io/v1"


@dataclass(frozen=True, slots=True)
class Kind:
    """A kind of object, with what is needed to build its URLs."""

    api_version: str
    name: str
    plural: str

    @property
    def group(self) -> str:
        return self.api_version.rpartition("/")[0]

    @property
    def version(self) -> str:
        return self.api_version.rpartition("/")[2]

    def path(self, namespace: str = "", name: str = "", subresource: str = "") -> str:
        """Return the URL path of a collection, an object or a subresource. Names are escaped."""
        root = "apis" if self.group else "api"
        scope = ["namespaces", namespace] if namespace else []
        segments = [*scope, self.plural, name, subresource]
        escaped = "/".join(quote(segment, safe="") for segment in segments if segment)
        return f"/{root}/{self.api_version}/{escaped}"


DAGS = Kind(API_VERSION, "DAG", "dags")
RUNS = Kind(API_VERSION, "DAGRun", "dagruns")
NAMESPACES = Kind(API_VERSION, "Namespace", "dagnamespaces")
SESSIONS = Kind(API_VERSION, "Session", "dagsessions")

TOKEN_REVIEWS = Kind("authentication.k8s.io/v1", "TokenReview", "tokenreviews")
SELF_REVIEWS = Kind("authentication.k8s.io/v1", "SelfSubjectReview", "selfsubjectreviews")
ACCESS_REVIEWS = Kind("authorization.k8s.io/v1", "SubjectAccessReview", "subjectaccessreviews")
CORE_NAMESPACES = Kind("v1", "Namespace", "namespaces")
PODS = Kind("v1", "Pod", "pods")
CONFIG_MAPS = Kind("v1", "ConfigMap", "configmaps")
SECRETS = Kind("v1", "Secret", "secrets")
LIMIT_RANGES = Kind("v1", "LimitRange", "limitranges")
JOBS = Kind("batch/v1", "Job", "jobs")
NETWORK_POLICIES = Kind("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies")
LEASES = Kind("coordination.k8s.io/v1", "Lease", "leases")
VOLUME_CLAIMS = Kind("v1", "PersistentVolumeClaim", "persistentvolumeclaims")
DEPLOYMENTS = Kind("apps/v1", "Deployment", "deployments")
EVENTS = Kind("v1", "Event", "events")
WEBHOOK_CONFIGURATIONS = [
    Kind(_ADMISSION, "ValidatingWebhookConfiguration", "validatingwebhookconfigurations"),
    Kind(_ADMISSION, "MutatingWebhookConfiguration", "mutatingwebhookconfigurations"),
]
ADMISSION_POLICIES = [
    Kind(_ADMISSION, "ValidatingAdmissionPolicy", "validatingadmissionpolicies"),
    Kind(_ADMISSION, "ValidatingAdmissionPolicyBinding", "validatingadmissionpolicybindings"),
]
RBAC = {
    kind.name: kind
    for kind in (
        Kind("v1", "ServiceAccount", "serviceaccounts"),
        Kind(_RBAC, "RoleBinding", "rolebindings"),
        Kind(_RBAC, "ClusterRole", "clusterroles"),
        Kind(_RBAC, "ClusterRoleBinding", "clusterrolebindings"),
    )
}
"""The kinds that the operator creates for a Namespace, by their names."""
