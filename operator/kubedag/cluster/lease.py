"""A lock on a Kubernetes Lease, for processes that share nothing but the API server."""

from contextlib import suppress
from datetime import datetime, timedelta

from kubedag.cluster import kinds
from kubedag.cluster.client import KubernetesClient
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.resources.base import Manifest
from kubedag_runner.clock import Clock

LEADER = "kubedag-operator"
"""The name of the Lease that elects the operator's leader."""
DURATION_SECONDS = 15
RENEWAL_SECONDS = 2
_RENEW_DEADLINE_SECONDS = 10
"""A holder that could not renew for this long stops, well before another may take over."""
_MAX_CLOCK_SKEW = timedelta(seconds=30)


class Lease:
    """One process's view of a Lease. Its holder must renew it every `RENEWAL_SECONDS`."""

    def __init__(
        self, cluster: KubernetesClient, key: ObjectKey, identity: str, clock: Clock
    ) -> None:
        self._cluster = cluster
        self._key = key
        self._identity = identity
        self._clock = clock
        self._held_until = 0.0
        self._observed_version = ""
        self._observed_at = 0.0
        self.holder = ""
        """The holder's identity at the last attempt to acquire it."""

    @property
    def is_held(self) -> bool:
        """Whether this process holds it.

        This goes by the process's own clock, so one that was paused knows as soon as it wakes.
        """
        return self._clock.monotonic() < self._held_until

    async def acquire_or_renew(self) -> bool:
        """Return whether this process holds it now. Raises ApiError if that cannot be known."""
        requested_at = self._clock.monotonic()
        try:
            async with self._clock.timeout(_RENEW_DEADLINE_SECONDS / 2):
                is_acquired = await self._write_if_available()
        except TimeoutError:
            raise ApiError(0, "it timed out") from None
        except ApiError as error:
            has_lost_race = error.code in (404, 409)
            if not has_lost_race:
                raise
            return self.is_held
        self._held_until = requested_at + _RENEW_DEADLINE_SECONDS if is_acquired else 0
        return is_acquired

    async def release(self) -> None:
        """Delete the Lease, so that the next holder need not wait for it to expire."""
        self._held_until = 0
        with suppress(ApiError):
            lease = await self._cluster.get(kinds.LEASES, *self._key)
            if lease and lease["spec"].get("holderIdentity") == self._identity:
                await self._cluster.delete(
                    kinds.LEASES,
                    self._key.namespace,
                    self._key.name,
                    resourceVersion=lease["metadata"]["resourceVersion"],
                )

    async def _write_if_available(self) -> bool:
        namespace, name = self._key
        now = self._clock.now()
        spec = {
            "holderIdentity": self._identity,
            "leaseDurationSeconds": DURATION_SECONDS,
            "renewTime": f"{now:%Y-%m-%dT%H:%M:%S.%fZ}",
        }
        lease = await self._cluster.get(kinds.LEASES, namespace, name)
        if not lease:
            manifest = {"metadata": {"name": name, "namespace": namespace}, "spec": spec}
            lease = await self._cluster.create_or_get(kinds.LEASES, manifest)

        self.holder = lease["spec"].get("holderIdentity", "")
        is_held_by_another = self.holder not in ("", self._identity)
        if is_held_by_another and not self._has_expired(lease, now):
            return False

        patch = {
            "metadata": {"resourceVersion": lease["metadata"]["resourceVersion"]},
            "spec": spec,
        }
        await self._cluster.patch(kinds.LEASES, namespace, name, patch)
        self.holder = self._identity
        return True

    def _has_expired(self, lease: Manifest, now: datetime) -> bool:
        """Whether its holder has stopped renewing it.

        The holder's clock may differ from ours. So the Lease must have been seen unchanged for its
        whole duration, or be older than any clock skew explains.
        """
        version = lease["metadata"]["resourceVersion"]
        if version != self._observed_version:
            self._observed_version = version
            self._observed_at = self._clock.monotonic()
        if self._clock.monotonic() - self._observed_at > DURATION_SECONDS:
            return True
        renewed_at = datetime.fromisoformat(lease["spec"].get("renewTime") or now.isoformat())
        return renewed_at + timedelta(seconds=DURATION_SECONDS) + _MAX_CLOCK_SKEW < now
