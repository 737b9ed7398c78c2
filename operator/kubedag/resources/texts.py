"""Between a DAG's spec and the YAML that people read and write."""

from contextlib import suppress
from typing import Any

from kubedag.resources.base import Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.manifests import in_reading_order
from kubedag.resources.splicing import documents_in, is_same, splice
from kubedag_runner.names import resource_name, without_suffix
from kubedag_runner.workflow.problems import Invalid
from kubedag_runner.workflow.translation import in_dependency_order

NOT_IN_A_FILE = ("suspend", "files", "source")


def named(spec: Manifest, file: str) -> Manifest:
    """Where Kubernetes refuses a file's name, the workflow still goes by it."""
    name = without_suffix(file.rpartition("/")[2])
    return spec if name == resource_name(name) else {"name": name} | spec


def text_of(spec: Manifest, earlier: str, file: str = "") -> str:
    """The spec in the words and the layout of an earlier text, as far as they still hold.

    With `file`, it will be read as that Dagu file: there the order of an `env` mapping counts.
    """
    present: list[Any] = []
    with suppress(Invalid):
        present = documents_in(earlier)
    first = present[0] if present and isinstance(present[0], dict) else {}
    spec = in_reading_order(spec)
    if file and "name" not in first and spec.get("name") == named({}, file).get("name"):
        spec.pop("name", None)
    others = spec.pop("dags", []) if file or "dags" not in first else []
    wanted = [spec, *others]
    styled = [
        _as_written(old, new, "", bool(file)) for old, new in zip(present, wanted, strict=False)
    ]
    return splice(earlier, styled + wanted[len(styled) :])


def _as_written(old: Any, new: Any, key: str, keeps_order: bool) -> Any:
    """Undoes what `storable` did to the earlier text, so that only real changes show."""
    if is_same(storable({key: old}, keeps_order=keeps_order).get(key), new):
        return old
    if keeps_order and key == "env" and isinstance(old, dict) and isinstance(new, list):
        pairs = [pair for item in new if isinstance(item, dict) for pair in item.items()]
        names, kept = [name for name, _ in pairs], [name for name in old if name in dict(pairs)]
        is_mapping = len(dict(pairs)) == len(new) == len(pairs) and names[: len(kept)] == kept
        return dict(pairs) if is_mapping else new
    if isinstance(old, dict) and isinstance(new, dict):
        empty = {k: None for k, v in old.items() if v is None and key not in ("env", "params")}
        return empty | {
            k: _as_written(old[k], v, k, keeps_order and key != "with") if k in old else v
            for k, v in new.items()
        }
    if isinstance(old, list) and isinstance(new, list):
        by_name = {_name(item, index): item for index, item in enumerate(old)}
        return [
            _as_written(by_name[name], item, "", keeps_order)
            if (name := _name(item, index)) in by_name
            else item
            for index, item in enumerate(new)
        ]
    return new


def _name(item: Any, index: int) -> str:
    return str((isinstance(item, dict) and (item.get("id") or item.get("name"))) or index)


def in_file_order(value: Any, key: str = "") -> Any:
    """In a resource an `env` mapping is read in the order of its dependencies, in a file from
    the top."""
    if key == "env" and isinstance(value, dict | list):
        items = [value] if isinstance(value, dict) else value
        ordered = [entry for item in items for entry in in_dependency_order(item, item is value)]
        is_loose = isinstance(value, dict) and "$" not in str(value)
        return value if is_loose else ordered
    if isinstance(value, list):
        return [in_file_order(item) for item in value]
    is_plain = not isinstance(value, dict) or key in ("with", "params", "actions")
    return value if is_plain else {k: in_file_order(v, k) for k, v in value.items()}
