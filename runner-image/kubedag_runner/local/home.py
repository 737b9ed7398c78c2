"""Locates kubedag's files on this machine: under `KUBEDAG_HOME`, or else in the XDG directories."""

import os
from pathlib import Path


def data_directory() -> Path:
    """Return the directory of the local runs.

    A script that was written for Dagu says with DAGU_HOME where they go. That is followed, unless
    a variable of ours is set or runs are already kept in the usual place.
    """
    usual = _directory("data", "XDG_DATA_HOME", ".local/share")
    dagu_home = os.environ.get("DAGU_HOME")
    if not dagu_home or os.environ.get("KUBEDAG_HOME") or os.environ.get("XDG_DATA_HOME"):
        return usual
    in_dagu_home = Path(dagu_home).expanduser().absolute() / "kubedag"
    is_first_use = not usual.exists() and _can_create(in_dagu_home)
    return in_dagu_home if is_first_use or in_dagu_home.is_dir() else usual


def _can_create(directory: Path) -> bool:
    nearest = next(filter(os.path.exists, directory.parents))
    return os.access(nearest, os.W_OK)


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
