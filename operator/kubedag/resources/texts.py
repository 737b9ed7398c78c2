"""Turns a DAG's spec back into the YAML that people read and write."""

from contextlib import suppress
from typing import Any

from kubedag.resources.base import Manifest
from kubedag.resources.conversion import storable
from kubedag.resources.manifests import in_reading_order
from kubedag.resources.splicing import is_same, parse_documents, splice
from kubedag_runner.names import resource_name, without_suffix
from kubedag_runner.workflow.problems import Invalid
from kubedag_runner.workflow.translation import sort_env_by_dependency

NOT_IN_A_FILE = ("suspend", "files", "source")
"""The fields of a DAG's spec that a Dagu file cannot have."""


def named(spec: Manifest, file: str) -> Manifest:
    """Return the spec with its file's name in `name`, if Kubernetes would refuse that name.

    The workflow then keeps the name that it has as a file.
    """
    name = without_suffix(file.rpartition("/")[2])
    return spec if name == resource_name(name) else {"name": name} | spec


def text_of(spec: Manifest, previous_text: str, file: str = "") -> str:
    """Return a spec as YAML, with as much of a previous text's layout and comments as still fits.

    With `file`, the result will be read as that Dagu file, where the order of `env` counts.
    """
    old_documents: list[Any] = []
    with suppress(Invalid):
        old_documents = parse_documents(previous_text)
    has_main = bool(old_documents) and isinstance(old_documents[0], dict)
    old_main = old_documents[0] if has_main else {}

    main = in_reading_order(spec)
    name_follows_from_file = bool(file) and main.get("name") == named({}, file).get("name")
    if name_follows_from_file and "name" not in old_main:
        main.pop("name", None)
    documents = [main]
    if file or "dags" not in old_main:
        documents += main.pop("dags", [])
    for index, old_document in enumerate(old_documents[: len(documents)]):
        documents[index] = _restore_spelling(old_document, documents[index], "", bool(file))
    return splice(previous_text, documents)


def _restore_spelling(old: Any, new: Any, key: str, keeps_order: bool) -> Any:
    """Undo in `new` what storing did to `old`, so that only real changes alter the text.

    `key` is the key under which both values stand.
    """
    old_as_stored = storable({key: old}, keeps_order=keeps_order).get(key)
    if is_same(old_as_stored, new):
        return old
    was_env_mapping = keeps_order and key == "env" and isinstance(old, dict)
    if was_env_mapping and isinstance(new, list):
        return _restore_env_mapping(old, new)
    if isinstance(old, dict) and isinstance(new, dict):
        return _restore_mapping(old, new, key, keeps_order)
    if isinstance(old, list) and isinstance(new, list):
        return _restore_list(old, new, keeps_order)
    return new


def _restore_env_mapping(old: dict[str, Any], new: list[Any]) -> Any:
    """Turn a list of pairs back into a mapping, if the edited text will have them in this order."""
    pairs: list[tuple[str, Any]] = []
    for item in new:
        if isinstance(item, dict):
            pairs += item.items()
    mapping = dict(pairs)
    has_one_unique_pair_per_item = len(mapping) == len(pairs) == len(new)
    # An edit keeps the existing keys in their order, and adds new keys after them.
    kept_names = [name for name in old if name in mapping]
    has_same_order = list(mapping)[: len(kept_names)] == kept_names
    return mapping if has_one_unique_pair_per_item and has_same_order else new


def _restore_mapping(
    old: dict[str, Any], new: dict[str, Any], key: str, keeps_order: bool
) -> dict[str, Any]:
    restored: dict[str, Any] = {}
    if key not in ("env", "params"):
        # Storing dropped these nulls, so their absence is not a change.
        restored = {name: None for name, value in old.items() if value is None}
    for name, value in new.items():
        if name in old:
            restored[name] = _restore_spelling(
                old[name], value, name, keeps_order and key != "with"
            )
        else:
            restored[name] = value
    return restored


def _restore_list(old: list[Any], new: list[Any], keeps_order: bool) -> list[Any]:
    old_items = {_identify_item(item, index): item for index, item in enumerate(old)}
    restored = []
    for index, item in enumerate(new):
        identity = _identify_item(item, index)
        if identity in old_items:
            restored.append(_restore_spelling(old_items[identity], item, "", keeps_order))
        else:
            restored.append(item)
    return restored


def _identify_item(item: Any, index: int) -> str:
    name = (item.get("id") or item.get("name")) if isinstance(item, dict) else None
    return str(name or index)


def in_file_order(value: Any, key: str = "") -> Any:
    """Rewrite each `env` of a resource's spec so that it means the same in a file.

    A resource's `env` mapping is evaluated in the order of its dependencies, and a file's from the
    top. `key` is the key under which the value stands.
    """
    if key == "env" and isinstance(value, dict | list):
        is_order_irrelevant = isinstance(value, dict) and "$" not in str(value)
        return value if is_order_irrelevant else sort_env_by_dependency(value)
    if isinstance(value, list):
        return [in_file_order(item) for item in value]
    if isinstance(value, dict) and key not in ("with", "params", "actions"):
        return {name: in_file_order(item, name) for name, item in value.items()}
    return value
