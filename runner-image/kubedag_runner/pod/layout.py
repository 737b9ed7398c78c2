"""Where things are in a run's pod. The operator builds the pod, and the runner relies on it."""

WORKSPACE = "/workspace"
HOME = "/home/runner"
STATE = "/var/lib/kubedag"
"""The run's records and logs, and the archives on their way to or from the store."""
PERSISTENT_STATE = f"{WORKSPACE}/.kubedag"
"""Where a run keeps its records and logs instead if its workspace is a volume."""
SHARED_CACHE = "/var/cache/kubedag"
"""A volume that is mounted here keeps actions and tools from run to run."""
POD_CACHE = f"{STATE}/cache"
"""Where actions and tools go if no volume is mounted at `SHARED_CACHE`."""
GIT_SECRETS = "/etc/kubedag/git"
PLAN = "/etc/kubedag/plan"
PLAN_KEY = "plan.json.gz"
SECRETS = "/etc/kubedag/secrets"
STORE_TOKEN = "/etc/kubedag/store"
"""The directory with the pod's token for the kubedag server."""
SCRATCH_VOLUME = "/etc/kubedag/scratch"
"""Where the init container sees the volume that holds the scratch directories."""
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
