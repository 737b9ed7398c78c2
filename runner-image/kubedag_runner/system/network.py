"""Decides which proxy and which certificate authorities a built-in step uses.

The workflow's variables win over the runner's own, which come from the chart or from the machine.
"""

import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_PROXY_VARIABLES = ("HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY")
_CA_VARIABLES = ("SSL_CERT_FILE", "GIT_SSL_CAINFO")


def network_variables(
    process_env: Mapping[str, str], workflow_env: Mapping[str, str], directory: Path
) -> dict[str, str]:
    """Return the variables for the proxy and the authorities, with each proxy's in both cases.

    A relative path that the workflow gives starts at `directory`.
    """
    names = (*_PROXY_VARIABLES, *map(str.lower, _PROXY_VARIABLES), *_CA_VARIABLES)
    inherited = {name: process_env[name] for name in names if name in process_env}
    own = {
        name: workflow_env[name]
        for name in names
        if name in workflow_env and workflow_env[name] != inherited.get(name)
    }
    for name in _CA_VARIABLES:
        if own.get(name):
            own[name] = str(directory / own[name])
    return _for_every_reader(inherited) | _for_every_reader(own)


def _for_every_reader(given: dict[str, str]) -> dict[str, str]:
    """Repeat each value under the other names by which programs look for it."""
    variables = dict(given)
    for name in _PROXY_VARIABLES:
        # As in curl, the name in lower case wins.
        value = given.get(name.lower(), given.get(name))
        if value is not None:
            variables |= {name: value, name.lower(): value}
    if given.get("SSL_CERT_FILE"):
        # Debian's Git does not read SSL_CERT_FILE.
        variables.setdefault("GIT_SSL_CAINFO", given["SSL_CERT_FILE"])
    return variables


def proxy_for(scheme: str, host: str, port: int | None, network: Mapping[str, str]) -> str | None:
    """Return the URL of the proxy for a request, or None if it goes direct."""
    proxy = network.get(f"{scheme.upper()}_PROXY", "").strip()
    exceptions = network.get("NO_PROXY", "").lower().replace(",", " ").split()
    if not proxy or any(_matches(entry, host.lower(), port) for entry in exceptions):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _matches(entry: str, host: str, port: int | None) -> bool:
    """Match an entry of NO_PROXY: `*`, an address, a network, or a domain with all below it."""
    if entry == "*":
        return True
    with suppress(ValueError):
        network = ipaddress.ip_network(entry.strip("[]"), strict=False)
        return ipaddress.ip_address(host) in network
    domain = entry.removesuffix(f":{port}").lstrip("*.")
    return bool(domain) and f".{host}".endswith(f".{domain}")
