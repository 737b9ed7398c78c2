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


def refusal_message(feature: str) -> str:
    """Return the error message for a workflow that uses an unsupported feature."""
    return f"{feature} is a feature of Dagu that kubedag does not have. See docs/compatibility.md."
