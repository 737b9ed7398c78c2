"""Where things are in a run's pod. The operator builds the pod, and the runner relies on it."""

WORKSPACE = "/workspace"
HOME = "/home/runner"
STATE = "/var/lib/kubedag"
LASTING_STATE = f"{WORKSPACE}/.kubedag"
"""Where a run keeps its records if its workspace is a volume."""
CACHE = "/var/cache/kubedag"
"""A volume that is mounted here keeps actions and tools from run to run."""
OWN_CACHE = f"{STATE}/cache"
GIT_SECRETS = "/etc/kubedag/git"
PLAN = "/etc/kubedag/plan"
PLAN_KEY = "plan.json.gz"
SECRETS = "/etc/kubedag/secrets"
STORE = "/etc/kubedag/store"
SEEDING = "/etc/kubedag/scratch"
SERVICE_ACCOUNT = "/var/run/secrets/kubernetes.io/serviceaccount"
TERMINATION_LOG = "/dev/termination-log"

RESERVED = (
    "/etc/kubedag",
    "/opt/kubedag",
    "/.kubedag",
    "/.kubedag-spare",
    STATE,
    "/var/run/secrets/kubernetes.io",
    "/proc",
    "/sys",
)
"""No volume of a workflow may cover these."""
