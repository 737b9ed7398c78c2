"""Pulls images into the Docker engine, by a container's `pull_policy` and with its logins.

These functions block, and raise the Docker library's own exceptions.
"""

from collections.abc import Mapping
from typing import Any

from docker import auth, errors

from kubedag_runner.containers.contract import ContainerRequest
from kubedag_runner.values.text import parse_json
from kubedag_runner.workflow.container import Container


def ensure_image(api: Any, request: ContainerRequest, process_env: Mapping[str, str]) -> None:
    """Pull a container's image, unless its `pull_policy` accepts the one on this machine."""
    spec = request.spec
    is_present = _is_present(api, spec)
    if is_present and spec.pull_policy in ("missing", "never"):
        return
    if spec.pull_policy == "never":
        raise errors.DockerException("it is not on this machine, and pull_policy is never.")
    try:
        login = _find_login(spec.image, request.logins, process_env.get("DOCKER_AUTH_CONFIG"))
        _pull(api, spec, login)
    except errors.DockerException:
        can_fall_back = is_present and spec.pull_policy == "fallback"
        if not can_fall_back:
            raise


def _is_present(api: Any, spec: Container) -> bool:
    """Return whether the engine has the image, for the container's platform if it names one."""
    try:
        image = api.inspect_image(spec.image)
    except errors.ImageNotFound:
        return False
    # The container's platform may end in a variant, as `linux/arm/v7` does.
    accepted_prefixes = ("/", f"{image['Os']}/{image['Architecture']}/")
    return f"{spec.platform}/".startswith(accepted_prefixes)


def _pull(api: Any, spec: Container, login: dict[str, str] | None) -> None:
    events = api.pull(
        spec.image, stream=True, decode=True, auth_config=login, platform=spec.platform or None
    )
    for event in events:
        if "error" in event:
            raise errors.DockerException(event["error"])


def _find_login(image: str, *auth_configs: Any) -> dict[str, str] | None:
    """Return the first login for the image's registry.

    With None, the library reads Docker's own configuration.
    """
    registry, _repository = auth.resolve_repository_name(image)
    for auth_config in auth_configs:
        for server, entry in _logins_by_server(auth_config).items():
            if auth.resolve_index_name(server) != registry or not isinstance(entry, dict):
                continue
            if entry.get("auth"):
                username, password = auth.decode_auth(entry["auth"])
            else:
                username = entry.get("username")
                password = entry.get("password")
            return {"username": str(username), "password": str(password), "serveraddress": server}
    return None


def _logins_by_server(auth_config: Any) -> Any:
    """Read a mapping of logins, or a Docker `config.json` that has them under `auths`."""
    if not auth_config:
        return {}
    config = parse_json(auth_config) if isinstance(auth_config, str) else auth_config
    if not isinstance(config, dict):
        raise errors.DockerException("registry_auths is neither a mapping nor JSON.")
    return config.get("auths", config)
