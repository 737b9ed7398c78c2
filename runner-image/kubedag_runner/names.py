"""The rules for names that become folders, labels and resources."""

import hashlib
import re

from kubedag_runner.errors import KubedagError

DEFAULT_NAMESPACE = "default"
NAMESPACE_PATTERN = r"^[a-z0-9][a-z0-9-]*[a-z0-9]$"
MAX_NAME = 63

_DEFAULT_SHORT_ID = "0000"
_RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_namespace(name: str) -> str:
    if not re.fullmatch(NAMESPACE_PATTERN, name) or len(name) > MAX_NAME:
        raise KubedagError(
            f'"{name}" cannot name a namespace. Use 2 to {MAX_NAME} lower-case letters, digits '
            "and hyphens, with no hyphen at either end."
        )
    if name.startswith("kube-"):
        raise KubedagError(f'"{name}" cannot name a namespace: Kubernetes reserves "kube-".')
    return name


def check_run_id(run_id: str) -> str:
    if not _RUN_ID.fullmatch(run_id):
        raise KubedagError(
            f'"{run_id}" cannot be a run ID. Use up to 64 letters, digits, ".", "_" and "-", '
            "and begin with a letter or a digit."
        )
    return run_id


def short_id(namespace: str) -> str:
    """The name of a namespace's storage folder."""
    return _DEFAULT_SHORT_ID if namespace == DEFAULT_NAMESPACE else digest(namespace)[:4]


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()


def is_file_name(name: str) -> bool:
    return name.lower().endswith((".yaml", ".yml"))


def without_suffix(name: str) -> str:
    return name.rpartition(".")[0] if is_file_name(name) else name


def resource_name(name: str) -> str:
    """The name that a workflow has on the cluster: `jobs/Daily_ETL.yaml` is `daily-etl`."""
    stem = without_suffix(name.rpartition("/")[2])
    plain = re.sub(r"[^a-z0-9]+", "-", stem.lower()).strip("-")
    if re.fullmatch(r"[a-z0-9]+([.-]+[a-z0-9]+)*", stem):
        plain = stem
    return shorten(plain or f"dag-{digest(stem)[:8]}", MAX_NAME)


def shorten(name: str, length: int) -> str:
    """Cut a name to a length. A digest keeps two long names apart."""
    if len(name) <= length:
        return name
    return f"{name[: length - 7].rstrip('-.')}-{digest(name)[:6]}"


def derived_name(dag: str, *cause: str) -> str:
    """The name of the one run that a cause leads to, however often it is asked for."""
    return f"{shorten(dag, MAX_NAME - 17)}-{digest(*cause)[:16]}"


def file_name(name: str) -> str:
    """Any text as one harmless path segment."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40] or "_"


def migrated_name(dag: str, run_id: str) -> str:
    """Dagu's run IDs may hold capitals, and are unique only within their DAG."""
    plain = re.sub(r"[^a-z0-9]+", "-", run_id.lower()).strip("-")
    mark = "" if plain == run_id else f"-{digest(run_id)[:6]}"
    return shorten(f"{dag}-{plain}{mark}", MAX_NAME)
