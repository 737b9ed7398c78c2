"""The parts of Dagu's format that kubedag does not run. Each is refused by name, never ignored.

docs/compatibility.md lists them, and a test holds the two together.
"""

DAG_FIELDS = frozenset(
    [
        "actions",
        "container",
        "error_mail",
        "harness",
        "harnesses",
        "info_mail",
        "kubernetes",
        "llm",
        "mail_on",
        "otel",
        "redis",
        "registry_auths",
        "resources",
        "run_config",
        "s3",
        "smtp",
        "ssh",
        "step_types",
        "tasks",
        "tools",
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
        "container",
        "inputs",
        "llm",
        "mail_on_error",
        "messages",
        "routes",
        "value",
    ]
)
SECRET_PROVIDERS = frozenset({"alibaba", "aws", "azure", "gcp", "vault"})
ACTION_FAMILIES = frozenset(
    [
        "archive",
        "chat",
        "container",
        "data",
        "docker",
        "git",
        "harness",
        "http",
        "human",
        "jq",
        "k8s",
        "kubernetes",
        "log",
        "mail",
        "postgres",
        "redis",
        "router",
        "s3",
        "sftp",
        "sqlite",
        "ssh",
        "state",
        "template",
        "wait",
    ]
)


def refusal(what: str) -> str:
    return f"{what} is a feature of Dagu that kubedag does not have. See docs/compatibility.md."
