"""Where local state lives: `KUBEDAG_HOME`, or else the XDG directories."""

import os
from pathlib import Path


def _directory(inside_home: str, xdg_variable: str, xdg_default: str) -> Path:
    if home := os.environ.get("KUBEDAG_HOME"):
        return Path(home).expanduser().absolute() / inside_home
    return Path(os.environ.get(xdg_variable) or Path.home() / xdg_default) / "kubedag"


def data_directory() -> Path:
    return _directory("data", "XDG_DATA_HOME", ".local/share")


def cache_directory() -> Path:
    return _directory("cache", "XDG_CACHE_HOME", ".cache")


def base_config_path(namespace: str, chosen: str | None) -> Path | None:
    """A namespace's base config replaces the global one."""
    named = chosen or os.environ.get("KUBEDAG_BASE_CONFIG") or os.environ.get("DAGU_BASE_CONFIG")
    if named:
        return Path(named)
    config = _directory("", "XDG_CONFIG_HOME", ".config")
    candidates = (config / "namespaces" / namespace / "base.yaml", config / "base.yaml")
    return next((path for path in candidates if path.is_file()), None)
