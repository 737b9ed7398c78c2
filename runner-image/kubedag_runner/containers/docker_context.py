"""Finds the engine that the `docker` command would use."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError

_DEFAULT_CONTEXT = "default"


def engine_variables(process_env: Mapping[str, str]) -> dict[str, str]:
    """Return the environment, with the current Docker context restated as `DOCKER_HOST` and so on.

    As in Docker, `DOCKER_HOST` wins over `DOCKER_CONTEXT`, and that over `docker context use`.
    """
    env = dict(process_env)
    folder = Path(env.get("DOCKER_CONFIG") or Path(env.get("HOME", ""), ".docker"))
    name = env.get("DOCKER_CONTEXT") or _read_json(folder / "config.json").get("currentContext")
    if env.get("DOCKER_HOST") or not name or name == _DEFAULT_CONTEXT:
        return env
    context_id = hashlib.sha256(str(name).encode()).hexdigest()
    metadata = _read_json(folder / "contexts/meta" / context_id / "meta.json")
    endpoint = metadata.get("Endpoints", {}).get("docker", {})
    if not endpoint.get("Host"):
        raise KubedagError(f'There is no Docker context "{name}". See `docker context ls`.')
    env["DOCKER_HOST"] = endpoint["Host"]
    certificates = folder / "contexts/tls" / context_id / "docker"
    if certificates.is_dir():
        env["DOCKER_CERT_PATH"] = str(certificates)
        env["DOCKER_TLS_VERIFY"] = "" if endpoint.get("SkipTLSVerify") else "1"
    return env


def _read_json(path: Path) -> dict[str, Any]:
    try:
        data = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return data if isinstance(data, dict) else {}
