"""What the workflow format needs to know of pod settings: how they merge, and what they claim.

The settings are plain data here. The control plane validates them, in `kubedag.resources`.
"""

import re
from decimal import Decimal
from typing import Any

from pydantic.alias_generators import to_camel

QUANTITY_PATTERN = r"(\d{1,30}(?:\.\d{1,30})?)([eE]\d{1,2}|[mkMGTP]|[KMGTP]i)?"
_MULTIPLIERS = {
    "m": Decimal("0.001"),
    **{suffix: Decimal(1000**power) for power, suffix in enumerate("kMGTP", start=1)},
    **{f"{suffix}i": Decimal(1024**power) for power, suffix in enumerate("KMGTP", start=1)},
}
_MERGE_KEYS: dict[str, tuple[str, ...]] = {
    "volumes": ("mountPath", "mount_path"),
    "env": ("name",),
    "imagePullSecrets": ("name",),
    "topologySpreadConstraints": ("topologyKey",),
    "hostAliases": ("ip",),
    "tolerations": (),
    "envFrom": (),
}
"""The lists that are joined, each with the field by which an item replaces an inherited one."""
_OPPOSITE_BOUNDS = {"requests": "limits", "limits": "requests"}


def parse_quantity(quantity: object) -> Decimal | None:
    """Return the amount in a Kubernetes quantity such as `100m` or `2Gi`, if it is one."""
    match = re.fullmatch(QUANTITY_PATTERN, str(quantity))
    if not match:
        return None
    number, suffix = match.groups("")
    if suffix in _MULTIPLIERS:
        return Decimal(number) * _MULTIPLIERS[suffix]
    return Decimal(number + suffix)


def is_device(resource_name: str) -> bool:
    """Return whether this is an extended resource, such as a GPU, which only one container gets."""
    return "/" in resource_name


def find_devices(runner: dict[str, Any]) -> list[str]:
    """Return the extended resources that a workflow's `runner` claims."""
    return [name for name in _bounds(runner.get("resources"), "limits") if is_device(str(name))]


def merge_pod_settings(inherited: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Lay pod settings over inherited ones, so that no inherited item is dropped by accident.

    Mappings are merged by key, and lists are joined. An empty one clears what was inherited.
    """
    merged = _with_camel_case_fields(inherited)
    for field, value in _with_camel_case_fields(own).items():
        merged[field] = _merge_field(field, merged.get(field), value)
    return merged


def _with_camel_case_fields(settings: dict[str, Any]) -> dict[str, Any]:
    return {to_camel(name) if "_" in name else name: value for name, value in settings.items()}


def _merge_field(field: str, inherited: Any, own: Any) -> Any:
    if not own or type(own) is not type(inherited):
        return own
    if field == "resources" and isinstance(own, dict):
        return _merge_resources(inherited, own)
    if isinstance(own, dict):
        return inherited | own
    if isinstance(own, list) and field in _MERGE_KEYS:
        replaced = {_identity(field, item) for item in own}
        return [item for item in inherited if _identity(field, item) not in replaced] + own
    return own


def _identity(field: str, item: Any) -> str:
    for key in _MERGE_KEYS[field]:
        if isinstance(item, dict) and key in item:
            return str(item[key]).rstrip("/")
    return repr(item)


def _merge_resources(inherited: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Merge `requests` and `limits`. An inherited bound gives way where it contradicts an own."""
    merged = dict(own)
    for bound, opposite in _OPPOSITE_BOUNDS.items():
        if own.get(bound) == {}:
            continue
        amounts = _bounds(inherited, bound)
        for name, own_amount in _bounds(own, opposite).items():
            if name not in amounts:
                continue
            pair = {bound: amounts[name], opposite: own_amount}
            if is_device(name) or _exceeds(pair["requests"], pair["limits"]):
                amounts[name] = own_amount
        amounts |= _bounds(own, bound)
        if amounts:
            merged[bound] = amounts
    return merged


def _bounds(resources: Any, bound: str) -> dict[str, Any]:
    amounts = resources.get(bound) if isinstance(resources, dict) else None
    return dict(amounts) if isinstance(amounts, dict) else {}


def _exceeds(request: object, limit: object) -> bool:
    return (parse_quantity(request) or 0) > (parse_quantity(limit) or 0)
