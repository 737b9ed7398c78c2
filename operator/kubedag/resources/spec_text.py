"""Turns a DAG's spec back into the YAML that people read and write."""

from contextlib import suppress
from typing import Any

from kubedag.resources.base import Manifest
from kubedag.resources.conversion import normalize_for_storage
from kubedag.resources.yaml_editing import edit_yaml, json_equal, parse_documents
from kubedag.resources.yaml_writer import sort_keys_for_reading
from kubedag_runner.names import strip_yaml_suffix, to_resource_name
from kubedag_runner.workflow.problems import InvalidWorkflowError
from kubedag_runner.workflow.translation import sort_env_by_dependency

RESOURCE_ONLY_FIELDS = ("suspend", "files", "source")
"""The fields of a DAG's spec that a Dagu file cannot have."""


def with_file_name(spec: Manifest, file: str) -> Manifest:
    """Return the spec with its file's name in `name`, if Kubernetes would refuse that name.

    The workflow then keeps the name that it has as a file.
    """
    name = strip_yaml_suffix(file.rpartition("/")[2])
    return spec if name == to_resource_name(name) else {"name": name} | spec


def render_spec(spec: Manifest, previous_text: str, file: str = "") -> str:
    """Return a spec as YAML, with as much of a previous text's layout and comments as still fits.

    With `file`, the result will be read as that Dagu file, where the order of `env` counts.
    """
    old_documents: list[Any] = []
    with suppress(InvalidWorkflowError):
        old_documents = parse_documents(previous_text)
    has_main = bool(old_documents) and isinstance(old_documents[0], dict)
    old_main = old_documents[0] if has_main else {}

    main = sort_keys_for_reading(spec)
    name_follows_from_file = bool(file) and main.get("name") == with_file_name({}, file).get("name")
    if name_follows_from_file and "name" not in old_main:
        main.pop("name", None)
    documents = [main]
    if file or "dags" not in old_main:
        documents += main.pop("dags", [])
    for index, old_document in enumerate(old_documents[: len(documents)]):
        documents[index] = _restore_spelling(old_document, documents[index], "", bool(file))
    return edit_yaml(previous_text, documents)


def _restore_spelling(old: Any, new: Any, key: str, preserve_env_order: bool) -> Any:
    """Undo in `new` what storing did to `old`, so that only real changes alter the text.

    `key` is the key under which both values stand.
    """
    old_as_stored = normalize_for_storage({key: old}, preserve_env_order=preserve_env_order).get(
        key
    )
    if json_equal(old_as_stored, new):
        return old
    was_env_mapping = preserve_env_order and key == "env" and isinstance(old, dict)
    if was_env_mapping and isinstance(new, list):
        return _restore_env_mapping(old, new)
    if isinstance(old, dict) and isinstance(new, dict):
        return _restore_mapping(old, new, key, preserve_env_order)
    if isinstance(old, list) and isinstance(new, list):
        return _restore_list(old, new, preserve_env_order)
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
    old: dict[str, Any], new: dict[str, Any], key: str, preserve_env_order: bool
) -> dict[str, Any]:
    restored: dict[str, Any] = {}
    if key not in ("env", "params"):
        # Storing dropped these nulls, so their absence is not a change.
        restored = {name: None for name, value in old.items() if value is None}
    for name, value in new.items():
        if name in old:
            restored[name] = _restore_spelling(
                old[name], value, name, preserve_env_order and key != "with"
            )
        else:
            restored[name] = value
    return restored


def _restore_list(old: list[Any], new: list[Any], preserve_env_order: bool) -> list[Any]:
    old_items = {_identify_item(item, index): item for index, item in enumerate(old)}
    restored = []
    for index, item in enumerate(new):
        identity = _identify_item(item, index)
        if identity in old_items:
            restored.append(_restore_spelling(old_items[identity], item, "", preserve_env_order))
        else:
            restored.append(item)
    return restored


def _identify_item(item: Any, index: int) -> str:
    name = (item.get("id") or item.get("name")) if isinstance(item, dict) else None
    return str(name or index)


def order_env_for_file(value: Any, key: str = "") -> Any:
    """Rewrite each `env` of a resource's spec so that it means the same in a file.

    A resource's `env` mapping is evaluated in the order of its dependencies, and a file's from the
    top. `key` is the key under which the value stands.
    """
    if key == "env" and isinstance(value, dict | list):
        is_order_irrelevant = isinstance(value, dict) and "$" not in str(value)
        return value if is_order_irrelevant else sort_env_by_dependency(value)
    if isinstance(value, list):
        return [order_env_for_file(item) for item in value]
    if isinstance(value, dict) and key not in ("with", "params", "actions"):
        return {name: order_env_for_file(item, name) for name, item in value.items()}
    return value
