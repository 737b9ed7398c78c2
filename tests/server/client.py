"""A client for one user's calls to the routes of one namespace."""

from dataclasses import dataclass, replace

from tests.envtest.server import RunningServer


@dataclass(frozen=True)
class NamespaceClient:
    """Has the methods of RunningServer. Its paths follow /api/v1/namespaces/NAME."""

    server: RunningServer
    namespace: str
    token: str | None

    def with_token(self, token):
        return replace(self, token=token)

    def open(self, method, path, body=None, **options):
        return self.server.open(method, self._path(path), self.token, body, **options)

    async def send(self, method, path, body=None, **options):
        return await self.server.send(method, self._path(path), self.token, body, **options)

    async def call(self, method, path, body=None, status=200, **options):
        return await self.server.call(method, self._path(path), self.token, body, status, **options)

    async def get(self, path):
        return await self.call("GET", path)

    async def refusal(self, method, path, status, body=None, **options):
        return (await self.call(method, path, body, status, **options))["message"]

    async def create_dag(self, name, text="steps: [{run: 'true'}]"):
        return await self.call("POST", "/dags", {"name": name, "spec": text}, 201)

    async def run_ids(self, query=""):
        return [run["dagRunId"] for run in (await self.get(f"/dag-runs?{query}"))["dagRuns"]]

    async def audit_log(self, via=None):
        """Return the records, oldest first, each as its action, its object and its outcome."""
        records = (await self.get("/audit?limit=500"))["records"]
        return [
            (record["action"], record["object"], record["outcome"])
            for record in reversed(records)
            if via in (None, record["via"])
        ]

    def _path(self, path):
        return f"/namespaces/{self.namespace}{path}"
