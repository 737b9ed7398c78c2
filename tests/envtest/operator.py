"""Runs the real operator in the test's process, as the chart's service account."""

import asyncio
import os
import signal
from contextlib import AsyncExitStack
from unittest import mock

import aiohttp
import kopf

from kubedag.cluster import kinds
from kubedag.cluster.client import connect
from kubedag.cluster.errors import ApiError
from kubedag.cluster.keys import ObjectKey
from kubedag.cluster.lease import LEADER, Lease
from kubedag.controllers.context import OperatorContext
from kubedag.controllers.operator import kopf_arguments, run_controllers
from kubedag.controllers.server_client import ServerClient
from kubedag.controllers.webhook_registration import WebhookRegistration
from kubedag.controllers.webhook_server import WebhookServer
from kubedag.settings import API_AUDIENCE
from kubedag_runner.clock import Clock
from tests.envtest.apiserver import SYSTEM_NAMESPACE
from tests.envtest.clock import until
from tests.manifests import manifest, unique
from tests.testbed.ports import free_port


class RunningOperator:
    """One replica, which a test can stop and start. Its calls pass through `proxy`.

    The Lease goes by the real clock unless `lease_clock` is given. So a jump of `clock` does not
    end the leader's term, and a new term's resync cannot hide a missing timer.
    """

    def __init__(
        self, admin, proxy, settings, clock, folder, *, lease_clock=None, webhook_port=None
    ):
        self.proxy = proxy
        self.settings = settings
        self.identity = unique("operator")
        self.context = None
        self._admin = admin
        self._clock = clock
        self._folder = folder / self.identity
        self._folder.mkdir()
        self._lease_clock = lease_clock or Clock()
        self._webhook_port = webhook_port or admin.apiserver.webhook_port
        self._stack = AsyncExitStack()

    async def start(self):
        """Return when it watches every kind, and the API server calls its webhooks."""
        token = await self._admin.token(SYSTEM_NAMESPACE, "kubedag-operator")
        kubeconfig = self._admin.kubeconfig(token, self.proxy.url)
        cluster = await self._stack.enter_async_context(connect(kubeconfig))
        self.context = await self._new_context(cluster)
        certificate = self._admin.apiserver.webhook_certificate
        registration = WebhookRegistration(cluster, certificate, self._clock)
        await self._stack.enter_async_context(run_controllers(self.context, registration))
        with mock.patch.dict(os.environ, KUBECONFIG=kubeconfig):
            await self._start_kopf(registration)
            watch_count = len(self._informers())
            await until(lambda: len(self.proxy.open_calls_to("GET", "watch=")) >= watch_count)
        await until(self._is_webhook_called)

    async def stop(self):
        await self._stack.aclose()
        await until(lambda: not self.proxy.open_calls_to("GET", "watch="))

    async def restart(self):
        await self.stop()
        await self.start()

    async def settle(self):
        """Wait until it has seen every write so far, and has no work left but its timers."""

        async def is_settled():
            for informer in self._informers():
                selectors = (informer.label_selector, informer.field_selector)
                for item in await self._admin.list(informer.kind, "", *selectors):
                    assert informer.has_seen(item), item["metadata"]["name"]
            return self.context.queue.is_idle

        # The second look finds the writes that were made during the first.
        await until(is_settled)
        await until(is_settled)

    async def health_status(self):
        async with aiohttp.ClientSession() as session, session.get(self._health_url) as response:
            return response.status

    async def metrics(self):
        port = free_port()
        async with (
            self.context.metrics.serve(port, "127.0.0.1"),
            aiohttp.ClientSession() as session,
            session.get(f"http://127.0.0.1:{port}/metrics") as response,
        ):
            return await response.text()

    def _informers(self):
        return [*self.context.cache.informers(), self.context.cache.runs.finished]

    async def _new_context(self, cluster):
        token_file = self._folder / "server-token"
        token_file.write_text(
            await self._admin.token(SYSTEM_NAMESPACE, "kubedag-operator", [API_AUDIENCE])
        )
        server = ServerClient(self.settings.runner.store, token_file)
        lease = Lease(
            cluster, ObjectKey(SYSTEM_NAMESPACE, LEADER), self.identity, self._lease_clock
        )
        return OperatorContext(cluster, server, self.settings, lease, self._clock)

    async def _start_kopf(self, registration):
        """Start Kopf's tasks. `kopf.operator` is not used, as its end cancels every other task."""
        webhook_server = WebhookServer(registration, self._webhook_port, "127.0.0.1")
        self._health_url = f"http://127.0.0.1:{free_port()}/healthz"
        arguments = kopf_arguments(self.context, webhook_server, self._health_url)
        arguments["settings"].queueing.exit_timeout = 0.01
        stop_flag = asyncio.Event()
        tasks = await kopf.spawn_tasks(**arguments, stop_flag=stop_flag)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().remove_signal_handler(number)

        async def stop_kopf():
            stop_flag.set()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

        self._stack.push_async_callback(stop_kopf)

    async def _is_webhook_called(self):
        empty_dag = manifest("DAG", "probe", "default")
        try:
            await self._admin.request("POST", kinds.DAGS.path("default"), empty_dag, dryRun="All")
        except ApiError as error:
            return "denied the request" in error.message
        return False
