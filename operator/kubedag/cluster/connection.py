"""Finds the API server and the credentials for it, and renews a token that has expired."""

import asyncio
import os
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from kubernetes.aio import client, config
from yaml import YAMLError

from kubedag_runner.errors import KubedagError

_MAX_CONCURRENT_CALLS = 100
_KUBECONFIG_ERRORS = (config.ConfigException, OSError, ValueError, TypeError, YAMLError)


@dataclass(slots=True)
class Connection:
    """What the clients of one API server share."""

    api: Any
    reload_credentials: Callable[[], Awaitable[object]] | None
    calls: asyncio.Semaphore = field(
        default_factory=lambda: asyncio.Semaphore(_MAX_CONCURRENT_CALLS)
    )
    """Limits the calls that end by themselves. A stream takes no slot, as it may last for days."""
    renewal_lock: asyncio.Lock = field(default_factory=asyncio.Lock)

    async def renew_token(self, refused: str | None) -> bool:
        """Read the kubeconfig again, which runs its exec plugin. Return whether that helped."""
        if not self.reload_credentials:
            return False
        async with self.renewal_lock:
            if self.token == refused:
                with suppress(*_KUBECONFIG_ERRORS):
                    await self.reload_credentials()
        return self.token != refused

    @property
    def token(self) -> str | None:
        token: str | None = self.api.configuration.api_key.get("BearerToken")
        return token


async def open_connection(kubeconfig: str | None, context: str | None) -> Connection:
    """Load the credentials. The caller must close the connection's `api`."""
    configuration = client.Configuration()
    configuration.connection_pool_maxsize = 0
    # Python 3.13 would reject the authority of an older EKS cluster, which kubectl accepts.
    configuration.disable_strict_ssl_verification = True
    paths = kubeconfig or os.environ.get("KUBECONFIG") or "~/.kube/config"
    has_file = any(os.path.isfile(os.path.expanduser(path)) for path in paths.split(os.pathsep))
    is_in_pod = "KUBERNETES_SERVICE_HOST" in os.environ
    load = partial(config.load_kube_config, paths, context, configuration, persist_config=False)
    try:
        if has_file:
            await load()
        elif is_in_pod and not kubeconfig:
            _use_service_account(configuration)
        else:
            raise FileNotFoundError("there is no such file")
        api = client.ApiClient(configuration)
    except _KUBECONFIG_ERRORS as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise KubedagError(f"The kubeconfig {paths} cannot be used: {cause}.") from None
    return Connection(api, load if has_file else None)


def _use_service_account(configuration: Any) -> None:
    # The token is read at each request. The library would send a revoked one for up to a minute.
    read_token = partial(config.load_incluster_config, try_refresh_token=False)
    read_token(configuration)
    configuration.refresh_api_key_hook = read_token
    # aiohttp would look for a proxy and a netrc file in a thread, at each request.
    configuration.client_session_kwargs = {"trust_env": False}
