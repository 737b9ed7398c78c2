"""Validates and derives the names that become folders, labels and Kubernetes resources."""

import hashlib
import re

from kubedag_runner.errors import KubedagError

DEFAULT_NAMESPACE = "default"
NAMESPACE_PATTERN = r"^[a-z0-9][a-z0-9-]*[a-z0-9]$"
MAX_NAME_LENGTH = 63

_DEFAULT_SHORT_ID = "0000"
_RUN_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")


def check_namespace(name: str) -> str:
    """Return the name if it is valid for a namespace, or raise KubedagError."""
    if not re.fullmatch(NAMESPACE_PATTERN, name) or len(name) > MAX_NAME_LENGTH:
        raise KubedagError(
            f'"{name}" cannot name a namespace. Use 2 to {MAX_NAME_LENGTH} lower-case letters, '
            "digits and hyphens, with no hyphen at either end."
        )
    if name.startswith("kube-"):
        raise KubedagError(f'"{name}" cannot name a namespace: Kubernetes reserves "kube-".')
    return name


def check_run_id(run_id: str) -> str:
    """Return the run ID if it is valid, or raise KubedagError."""
    if not _RUN_ID.fullmatch(run_id):
        raise KubedagError(
            f'"{run_id}" cannot be a run ID. Use up to 64 letters, digits, ".", "_" and "-", '
            "and begin with a letter or a digit."
        )
    return run_id


def namespace_short_id(namespace: str) -> str:
    """Return the name of a namespace's storage folder."""
    return _DEFAULT_SHORT_ID if namespace == DEFAULT_NAMESPACE else digest(namespace)[:4]


def digest(*parts: str) -> str:
    """Return the SHA-256 of the parts, in hexadecimal."""
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()


def has_yaml_suffix(name: str) -> bool:
    """Return whether the name ends in `.yaml` or `.yml`."""
    return name.lower().endswith((".yaml", ".yml"))


def strip_yaml_suffix(name: str) -> str:
    """Return the name without its `.yaml` or `.yml`, if it has one."""
    return name.rpartition(".")[0] if has_yaml_suffix(name) else name


def is_in_subfolder(called: str) -> bool:
    """Return whether a called name is a path without a suffix, such as `reports/daily`."""
    return "/" in called and not has_yaml_suffix(called)


def check_called_name(called: str) -> str:
    """Return the name, or raise ValueError if it is a path that leaves the caller's folder."""
    if is_in_subfolder(called) and {"", ".."} & set(called.split("/")):
        raise ValueError(
            f'"{called}" is not a path below the DAG\'s folder. Write one such as reports/daily'
        )
    return called


def to_resource_name(name: str) -> str:
    """Return a workflow's name on the cluster: `jobs/Daily_ETL.yaml` becomes `daily-etl`."""
    stem = strip_yaml_suffix(name.rpartition("/")[2])
    is_valid = re.fullmatch(r"[a-z0-9]+([.-]+[a-z0-9]+)*", stem)
    slug = stem if is_valid else _slugify(stem)
    return truncate_name(slug or f"dag-{digest(stem)[:8]}", MAX_NAME_LENGTH)


def truncate_name(name: str, length: int) -> str:
    """Truncate a name to a length. A digest at its end keeps two long names distinct."""
    if len(name) <= length:
        return name
    return f"{name[: length - 7].rstrip('-.')}-{digest(name)[:6]}"


def derive_run_name(dag: str, *cause: str) -> str:
    """Return the deterministic name of the run that a cause starts.

    A repeated create then gets `AlreadyExists`, so one cause never starts two runs.
    """
    return f"{truncate_name(dag, MAX_NAME_LENGTH - 17)}-{digest(*cause)[:16]}"


def to_path_segment(name: str) -> str:
    """Turn any text into one safe path segment."""
    return re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:40] or "_"


def migrated_run_name(dag: str, run_id: str) -> str:
    """Return the DAGRun name for a run that is imported from Dagu.

    Dagu's run IDs may hold capitals, and are unique only within their DAG. So the name starts with
    the DAG's, and ends with a digest if the ID had to be changed.
    """
    slug = _slugify(run_id)
    suffix = "" if slug == run_id else f"-{digest(run_id)[:6]}"
    return truncate_name(f"{dag}-{slug}{suffix}", MAX_NAME_LENGTH)


def _slugify(text: str) -> str:
    return re.sub(r"[^a-z0-9]+", "-", text.lower()).strip("-")
