"""The operator's entrypoint."""

import asyncio
import logging
import sys
import tempfile
from pathlib import Path
from socket import gethostname

import kopf

from kubedag.cluster.client import connect
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import LEADER, Lease
from kubedag.controllers.certificate import generate_certificate
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.operator import kopf_arguments, run_controllers
from kubedag.controllers.server_client import ServerClient
from kubedag.controllers.webhook_registration import WebhookRegistration
from kubedag.controllers.webhook_server import WebhookServer
from kubedag.logs import configure_logging
from kubedag.settings import Settings
from kubedag.tenancy.config import check_base_config
from kubedag.tenancy.pod_policy import check_pod_defaults
from kubedag.trust import trust_ca_bundle
from kubedag_runner.clock import Clock
from kubedag_runner.errors import KubedagError

_WEBHOOK_PORT = 9443
_METRICS_PORT = 9090
HEALTH_URL = "http://*:8080/healthz"
"""Kopf needs a host here, and glibc resolves `*` to every address, IPv4 and IPv6."""
_SERVER_TOKEN = Path("/var/run/secrets/kubedag/token")


def main() -> None:
    configure_logging("aiohttp.access", "kopf.objects", "kopf.activities.probe")
    logging.getLogger("kopf.objects").addFilter(_is_not_a_denial)
    try:
        settings = Settings.read()
        check_base_config(settings.base_config, "baseConfig")
        check_pod_defaults(settings.pod_defaults, "podDefaults")
        trust_ca_bundle(settings.ca_bundle)
        logging.info("Schedules without CRON_TZ run in %s.", settings.zone)
    except (KubedagError, ValueError) as error:
        sys.exit(f"The chart's values are not valid:\n{error}")
    with tempfile.TemporaryDirectory() as certificate_directory:
        asyncio.run(_run_operator(settings, Path(certificate_directory)))


async def _run_operator(settings: Settings, certificate_directory: Path) -> None:
    """Run until Kopf gets SIGTERM."""
    clock = Clock()
    async with connect() as cluster:
        lease = Lease(cluster, ObjectKey(settings.namespace, LEADER), gethostname(), clock)
        server = ServerClient(settings.runner.store, _SERVER_TOKEN)
        context = OperatorContext(cluster, server, settings, lease, clock)
        certificate = generate_certificate(settings.namespace, certificate_directory, clock.now())
        registration = WebhookRegistration(cluster, certificate, clock)
        webhook_server = WebhookServer(registration, _WEBHOOK_PORT)
        async with run_controllers(context, registration), context.metrics.serve(_METRICS_PORT):
            await kopf.operator(**kopf_arguments(context, webhook_server, HEALTH_URL))


def _is_not_a_denial(record: logging.LogRecord) -> bool:
    """Filter out the error that Kopf logs for each request that an admission handler denies."""
    return "failed permanently" not in record.getMessage()


if __name__ == "__main__":
    main()
