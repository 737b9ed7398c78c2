"""Applies the options of `namespace create` and `namespace update` to a namespace's settings."""

import argparse
import re

from kubedag.resources.base import Manifest
from kubedag.resources.namespace import STORE_SIZE_PATTERN
from kubedag_runner.errors import KubedagError

_DEFAULTS_BY_OPTION = {
    "default_queue": "queue",
    "default_working_dir": "workingDir",
    "working_dir_claim": "workingDirClaim",
}
_OTHER_OPTIONS = ("description", "queue_concurrency", "store_size", "max_finished_runs")


def require_some_option(arguments: argparse.Namespace) -> None:
    options = [*_OTHER_OPTIONS, *_DEFAULTS_BY_OPTION]
    if all(getattr(arguments, option) is None for option in options):
        flags = ", ".join(f"--{option.replace('_', '-')}" for option in options)
        raise KubedagError(f"Say what to change: {flags}.")


def apply_options(arguments: argparse.Namespace, settings: Manifest) -> None:
    if arguments.description is not None:
        settings["description"] = arguments.description
    if arguments.store_size is not None:
        settings["storeSize"] = _parse_store_size(arguments.store_size)
    if arguments.max_finished_runs is not None:
        settings["maxFinishedRuns"] = _parse_run_limit(arguments.max_finished_runs)
    for option, field in _DEFAULTS_BY_OPTION.items():
        value = getattr(arguments, option)
        if value is not None:
            settings.setdefault("defaults", {})[field] = value
    for text in arguments.queue_concurrency or []:
        _set_concurrency(settings, text)


def _parse_store_size(text: str) -> str:
    if not re.fullmatch(STORE_SIZE_PATTERN, text):
        raise KubedagError(
            f'--store-size: "{text}" must be a whole number of Mi, Gi or Ti, such as 1500Mi, '
            'or "" for the default.'
        )
    return text


def _parse_run_limit(text: str) -> int | None:
    if text and not text.isdecimal():
        raise KubedagError(f'--max-finished-runs: "{text}" must be a number, or "" for no limit.')
    return int(text) if text else None


def _set_concurrency(settings: Manifest, text: str) -> None:
    """Apply `QUEUE=N`, or a bare `N` for the default queue."""
    name, _, number = text.rpartition("=")
    name = name or settings.get("defaults", {}).get("queue", "")
    if not number.isdecimal() or int(number) < 1:
        raise KubedagError(f'--queue-concurrency: "{text}" must be QUEUE=N, with N at least 1.')
    if not name:
        raise KubedagError("--queue-concurrency: there is no default queue, so write QUEUE=N.")
    limits = {queue["name"]: queue["maxConcurrency"] for queue in settings.get("queues", [])}
    limits[name] = int(number)
    settings["queues"] = [{"name": name, "maxConcurrency": limit} for name, limit in limits.items()]


def find_surprises(arguments: argparse.Namespace, settings: Manifest) -> list[str]:
    """Return a warning for each default that was just set, and may not do what the user expects."""
    defaults = settings["defaults"]
    update = f"`kubedag namespace update {settings['name']}"
    warnings = []
    is_listed = any(queue["name"] == defaults["queue"] for queue in settings["queues"])
    if arguments.default_queue and not is_listed:
        warnings.append(
            f'the queue "{defaults["queue"]}" has a concurrency of 1, so the namespace runs one '
            f"DAG at a time. Raise it with {update} --queue-concurrency N`."
        )
    if arguments.default_working_dir and not _has_volume(settings):
        warnings.append(
            f"{defaults['workingDir']} is scratch space, and is emptied for each run. To keep its "
            f"files, put a PersistentVolumeClaim there with {update} --working-dir-claim NAME`."
        )
    return warnings


def _has_volume(settings: Manifest) -> bool:
    defaults = settings["defaults"]
    runner = (settings["baseConfig"] or {}).get("runner", {})
    has_base_volume = any(
        f"{defaults['workingDir']}/".startswith(volume["mountPath"].rstrip("/") + "/")
        for volume in runner.get("volumes", [])
    )
    return bool(defaults.get("workingDirClaim")) or has_base_volume
