"""Shares a DAG's `resources` among the runner's container and the standby containers.

A step can run in any of them, so each may use the whole limit, and only the runner's reserves the
request. A quota would count that limit once for each. So the pod also gets a limit of its own,
which a quota counts in their place. Kubernetes before 1.34 drops that field.
"""

import math
from collections.abc import Iterable
from decimal import Decimal

from kubedag.resources.base import Manifest
from kubedag.resources.pod import is_standby_container, runner_container
from kubedag_runner.workflow.pod_settings import is_device, parse_quantity

_SMALLEST_REQUESTS = {"cpu": "1m", "memory": "1Mi"}
"""The resources that a pod's containers share, each with what a standby container requests."""


def for_runner(resources: Manifest, *, holds_devices: bool) -> Manifest:
    return {
        bound: {
            name: amount for name, amount in amounts.items() if holds_devices or not is_device(name)
        }
        for bound, amounts in resources.items()
    }


def for_standby(resources: Manifest, *, holds_devices: bool) -> Manifest:
    limits = {
        name: amount
        for name, amount in resources.get("limits", {}).items()
        if name in _SMALLEST_REQUESTS or (holds_devices and is_device(name))
    }
    return {"requests": dict(_SMALLEST_REQUESTS), "limits": limits}


def standby_containers(pod: Manifest) -> list[Manifest]:
    return [item for item in pod["spec"]["containers"] if is_standby_container(item["name"])]


def without_standby_containers(pod: Manifest) -> Manifest:
    """Return the pod for a dry run, which shows what admission adds to it."""
    containers = [
        item for item in pod["spec"]["containers"] if not is_standby_container(item["name"])
    ]
    return pod | {"spec": pod["spec"] | {"containers": containers}}


def fit_standby_containers(pod: Manifest, admitted: Manifest, limit_ranges: list[Manifest]) -> None:
    """Change the pod so that its LimitRanges admit it, and a quota counts its limit once.

    `admitted` is the dry run's answer, with the namespace's defaults and with any sidecar.
    """
    rules = [
        rule
        for limit_range in limit_ranges
        for rule in limit_range["spec"]["limits"]
        if rule["type"] == "Container"
    ]
    running = _running_containers(admitted)
    runner = runner_container(admitted)
    standby = standby_containers(pod)
    pod_resources: Manifest = {"requests": {}, "limits": {}}
    for name in _SMALLEST_REQUESTS:
        limit = _amount(runner, "limits", name)
        for container in standby:
            request = _smallest_allowed_request(name, limit, rules)
            container["resources"]["requests"][name] = _format(name, request)
            if limit:
                container["resources"]["limits"][name] = _format(name, limit)
        if not limit:
            continue
        # A pod's own request must cover its containers', also while an init container runs.
        sidecars = _init_containers(admitted, are_sidecars=True)
        init_containers = _init_containers(admitted, are_sidecars=False)
        stages = [[*running, *standby], *([*sidecars, item] for item in init_containers)]
        requested = max(_total(stage, "requests", name) for stage in stages)
        largest_limit = max(_amount(item, "limits", name) for stage in stages for item in stage)
        pod_limit = max(_total(running, "limits", name), largest_limit, requested)
        pod_resources["requests"][name] = _format(name, requested)
        pod_resources["limits"][name] = _format(name, pod_limit)
    if pod_resources["limits"]:
        pod["spec"]["resources"] = pod_resources


def _running_containers(pod: Manifest) -> list[Manifest]:
    return [*pod["spec"]["containers"], *_init_containers(pod, are_sidecars=True)]


def _init_containers(pod: Manifest, *, are_sidecars: bool) -> list[Manifest]:
    return [
        container
        for container in pod["spec"].get("initContainers", [])
        if (container.get("restartPolicy") == "Always") == are_sidecars
    ]


def _smallest_allowed_request(name: str, limit: Decimal, rules: list[Manifest]) -> Decimal:
    candidates = [parse_quantity(_SMALLEST_REQUESTS[name])]
    for rule in rules:
        candidates.append(parse_quantity(rule.get("min", {}).get(name)))
        ratio = parse_quantity(rule.get("maxLimitRequestRatio", {}).get(name))
        if ratio:
            candidates.append(limit / ratio)
    return max(candidate for candidate in candidates if candidate)


def _amount(container: Manifest, bound: str, name: str) -> Decimal:
    return parse_quantity(container.get("resources", {}).get(bound, {}).get(name)) or Decimal(0)


def _total(containers: Iterable[Manifest], bound: str, name: str) -> Decimal:
    return sum((_amount(container, bound, name) for container in containers), Decimal(0))


def _format(name: str, amount: Decimal) -> str:
    """Return an amount as a quantity, rounded up to millicores or to bytes."""
    if name == "cpu":
        return f"{math.ceil(amount * 1000)}m"
    mebibytes, rest = divmod(math.ceil(amount), 2**20)
    return str(math.ceil(amount)) if rest else f"{mebibytes}Mi"
