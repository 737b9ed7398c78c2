"""A Lease: one holder at a time, among processes that share nothing but the API server."""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from kubedag.cluster import kinds
from kubedag.cluster.client import ApiError, Cluster
from kubedag.resources.base import Manifest

LEADER = "kubedag-operator"
SECONDS = 15
_SECONDS_TRUSTED = 10
"""A holder stops well before another may take over."""
_CLOCKS_DIFFER = timedelta(seconds=30)
RENEWAL_SECONDS = 2


class Lease:
    def __init__(self, cluster: Cluster, namespace: str, name: str, identity: str) -> None:
        self._cluster, self._namespace, self._name, self._identity = (
            cluster,
            namespace,
            name,
            identity,
        )
        self._trusted_until = 0.0
        self._seen: tuple[str, float] = ("", 0)
        self.holder = ""

    @property
    def is_held(self) -> bool:
        """By this process's own clock, so that one which was paused knows it when it wakes."""
        return time.monotonic() < self._trusted_until

    async def take(self) -> bool:
        """Takes it if it is free, or renews it. Raises ApiError where that cannot be known."""
        asked = time.monotonic()
        try:
            async with asyncio.timeout(_SECONDS_TRUSTED / 2):
                is_ours = await self._take()
        except TimeoutError:
            raise ApiError(0, "it timed out") from None
        except ApiError as error:
            if error.code not in (404, 409):
                raise
            return self.is_held
        self._trusted_until = asked + _SECONDS_TRUSTED if is_ours else 0
        return is_ours

    async def _take(self) -> bool:
        now = datetime.now(UTC)
        spec = {
            "holderIdentity": self._identity,
            "leaseDurationSeconds": SECONDS,
            "renewTime": f"{now:%Y-%m-%dT%H:%M:%S.%fZ}",
        }
        metadata = {"name": self._name, "namespace": self._namespace}
        if not (found := await self._cluster.get(kinds.LEASES, self._namespace, self._name)):
            found = await self._cluster.ensure(kinds.LEASES, {"metadata": metadata, "spec": spec})
        self.holder = found["spec"].get("holderIdentity", "")
        if self.holder not in ("", self._identity) and not self._has_lapsed(found, now):
            return False
        patch = {
            "metadata": {"resourceVersion": found["metadata"]["resourceVersion"]},
            "spec": spec,
        }
        await self._cluster.patch(kinds.LEASES, self._namespace, self._name, patch)
        self.holder = self._identity
        return True

    def _has_lapsed(self, lease: Manifest, now: datetime) -> bool:
        """It was seen unchanged for its whole term, or is older than any two clocks differ."""
        if (version := lease["metadata"]["resourceVersion"]) != self._seen[0]:
            self._seen = version, time.monotonic()
        renewed = datetime.fromisoformat(lease["spec"].get("renewTime") or now.isoformat())
        is_ancient = renewed + timedelta(seconds=SECONDS) + _CLOCKS_DIFFER < now
        return is_ancient or time.monotonic() - self._seen[1] > SECONDS

    async def release(self) -> None:
        """Otherwise the next holder waits for it to lapse."""
        self._trusted_until = 0
        with suppress(ApiError):
            found = await self._cluster.get(kinds.LEASES, self._namespace, self._name)
            if found and found["spec"].get("holderIdentity") == self._identity:
                version = found["metadata"]["resourceVersion"]
                await self._cluster.delete(
                    kinds.LEASES, self._namespace, self._name, resourceVersion=version
                )
