"""The operator's entrypoint."""

import asyncio
import logging
import sys
import tempfile
from itertools import repeat
from pathlib import Path

import kopf

from kubedag import logs
from kubedag.cluster.client import connect
from kubedag.controllers.certificate import Certificate
from kubedag.controllers.context import Context
from kubedag.controllers.handlers import NoDiffs, register
from kubedag.controllers.operator import Operator
from kubedag.settings import Settings
from kubedag.tenancy.config import check_base
from kubedag_runner.errors import KubedagError

_WEBHOOK_PORT = 9443
_METRICS_PORT = 9090
_HEALTH = "http://0.0.0.0:8080/healthz"


async def _operate(settings: Settings, private: Path) -> None:
    async with connect() as cluster:
        operator = Operator(Context(cluster, settings))
        certificate = Certificate(cluster, settings.namespace, private)
        await operator.start()
        await certificate.publish("", "")
        operator.context.own_agenda.add(certificate.publish, "/certificate")
        await operator.context.metrics.serve(_METRICS_PORT)

        options = kopf.OperatorSettings()
        options.posting.enabled = False
        options.scanning.disabled = True
        options.persistence.diffbase_storage = NoDiffs()
        # Kopf would give up, and end the process, after an outage of the API server of a minute.
        options.networking.error_backoffs = repeat(2)
        options.watching.server_timeout = 600
        options.watching.client_timeout = 660
        options.admission.server = kopf.WebhookServer(
            port=_WEBHOOK_PORT, certfile=certificate.file, pkeyfile=certificate.key_file
        )
        async with asyncio.TaskGroup() as tasks:
            leading = tasks.create_task(operator.lead())
            await kopf.operator(
                registry=register(operator, options),
                settings=options,
                clusterwide=True,
                standalone=True,
                liveness_endpoint=_HEALTH,
            )
            leading.cancel()


def main() -> None:
    logs.configure_logging("aiohttp.access", "kopf.objects")
    # Kopf logs each refused apply as an error of its own.
    logging.getLogger("kopf.objects").addFilter(_is_news)
    try:
        settings = Settings.read()
        check_base(settings.base_config, "baseConfig")
        logging.info("Schedules without CRON_TZ run in %s.", settings.zone)
    except (KubedagError, ValueError) as error:
        sys.exit(f"The chart's values are not valid:\n{error}")
    with tempfile.TemporaryDirectory() as private:
        asyncio.run(_operate(settings, Path(private)))


def _is_news(record: logging.LogRecord) -> bool:
    return "failed permanently" not in record.getMessage()


if __name__ == "__main__":
    main()
