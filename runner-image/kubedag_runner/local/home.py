"""Locates kubedag's files on this machine: under `KUBEDAG_HOME`, or else in the XDG directories."""

import os
from pathlib import Path


def data_directory() -> Path:
    """Return the directory of the local runs."""
    return _directory("data", "XDG_DATA_HOME", ".local/share")


def cache_directory() -> Path:
    """Return the directory of the cached actions and tools."""
    return _directory("cache", "XDG_CACHE_HOME", ".cache")


def base_config_path(namespace: str, base_option: str | None) -> Path | None:
    """Return the base config that `--base` or a variable names, or else the one that exists.

    A namespace's base config replaces the global one.
    """
    explicit_path = (
        base_option or os.environ.get("KUBEDAG_BASE_CONFIG") or os.environ.get("DAGU_BASE_CONFIG")
    )
    if explicit_path:
        return Path(explicit_path)
    config = _directory("", "XDG_CONFIG_HOME", ".config")
    for path in (config / "namespaces" / namespace / "base.yaml", config / "base.yaml"):
        if path.is_file():
            return path
    return None


def _directory(name_in_home: str, xdg_variable: str, xdg_default: str) -> Path:
    kubedag_home = os.environ.get("KUBEDAG_HOME")
    if kubedag_home:
        return Path(kubedag_home).expanduser().absolute() / name_in_home
    xdg_directory = os.environ.get(xdg_variable) or Path.home() / xdg_default
    return Path(xdg_directory) / "kubedag"
