"""Lists the parts of Dagu's format that kubedag does not run.

Each is refused by name, never ignored. docs/compatibility.md lists them too, and a test checks that
the two lists agree.
"""

DAG_FIELDS = frozenset(
    [
        "harness",
        "harnesses",
        "llm",
        "otel",
        "redis",
        "resources",
        "run_config",
        "s3",
        "step_types",
        "tasks",
        "wait_mail",
        "webhook",
    ]
)
DAG_TYPES = frozenset({"agent", "build", "controller"})
HANDLERS = frozenset({"wait"})
STEP_FIELDS = frozenset(
    [
        "agent",
        "approval",
        "inputs",
        "llm",
        "messages",
    ]
)
SECRET_PROVIDERS = frozenset({"alibaba", "aws", "azure", "gcp", "vault"})
ACTION_FAMILIES = frozenset(
    [
        "archive",
        "chat",
        "data",
        "git",
        "harness",
        "human",
        "postgres",
        "redis",
        "s3",
        "sqlite",
        "state",
    ]
)
NESTED_FIELDS = {
    "steps": ("tools",),
    "outputs": ("path",),
    "start": ("profile",),
    "stop": ("profile",),
    "restart": ("profile",),
    "container": ("healthcheck",),
    "capabilities": ("add",),
}
"""The fields that are refused further inside a workflow, by the key that they stand under."""
ACTION_OPTIONS = {
    "sqlite": (
        "advisory_lock",
        "conn_max_lifetime",
        "file_lock",
        "import",
        "isolation_level",
        "max_idle_conns",
        "max_open_conns",
        "max_rows",
        "output_file",
        "shared_memory",
        "streaming",
        "timeout",
        "transaction",
    ),
    "mail": ("attach_logs", "headers"),
    "sftp": ("direction", "ip"),
    "ssh": ("ip",),
}
"""The keys of `with` that are refused, by the first part of the action's name."""


def refusal_message(feature: str) -> str:
    """Return the error message for a workflow that uses an unsupported feature."""
    return (
        f"{feature} is a feature of Dagu that kubedag does not have, so it is not supported. "
        "See docs/compatibility.md."
    )
