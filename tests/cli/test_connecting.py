"""The ways in which real kubeconfigs and Docker's settings differ from the test cluster's."""

import asyncio
import hashlib
import json
import ssl
import sys

import pytest

from kubedag.cluster import kinds
from kubedag.cluster.client import connect
from kubedag.cluster.errors import ApiError
from kubedag.controllers.operator import _ConnectionInfo
from kubedag_runner.containers.docker_context import engine_variables
from kubedag_runner.errors import KubedagError
from kubedag_runner.system.tls import client_tls
from tests.envtest.proxy import ApiProxy
from tests.testbed.machine import run

PLUGIN = """
import json, sys
status = {"token": open(sys.argv[1]).read()}
print(json.dumps({"apiVersion": "client.authentication.k8s.io/v1", "kind": "ExecCredential", "status": status}))
"""


def edit_kubeconfig(path, section, **fields):
    config = json.loads(path.read_text())
    config[f"{section}s"][0][section] = fields
    path.write_text(json.dumps(config))


async def test_an_exec_plugin_is_asked_again_when_its_token_is_refused(apiserver, tmp_path):
    token_file = tmp_path / "token"
    token_file.write_text("expired")
    kubeconfig = apiserver.write_kubeconfig(tmp_path / "kubeconfig", "")
    plugin = {
        "apiVersion": "client.authentication.k8s.io/v1",
        "command": sys.executable,
        "args": ["-c", PLUGIN, str(token_file)],
    }
    edit_kubeconfig(kubeconfig, "user", exec=plugin)
    async with connect(str(kubeconfig)) as client:
        with pytest.raises(ApiError, match="Unauthorized"):
            await client.get(kinds.CORE_NAMESPACES, "", "default")
        token_file.write_text(apiserver.admin_token)
        assert await client.get(kinds.CORE_NAMESPACES, "", "default")


@pytest.fixture
def strict_python(monkeypatch):
    """Check certificates as Python 3.13 does."""
    create = ssl.create_default_context

    def create_strict(*arguments, **options):
        context = create(*arguments, **options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", create_strict)


@pytest.mark.usefixtures("strict_python")
async def test_an_authority_without_key_usage_is_accepted(apiserver, tmp_path):
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
    run(*f"{request} -keyout ca.key -out ca.crt -subj /CN=old".split(), cwd=tmp_path)
    leaf = "-keyout key -out crt -subj /CN=api -CA ca.crt -CAkey ca.key"
    extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    run(*f"{request} {leaf} {extensions}".split(), cwd=tmp_path)
    authority = tmp_path / "ca.crt"
    certificate = (tmp_path / "crt", tmp_path / "key")
    async with ApiProxy(apiserver.url, apiserver.client_tls(), certificate) as proxy:

        async def shake_hands(context):
            _, writer = await asyncio.open_connection("127.0.0.1", proxy.port, ssl=context)
            writer.close()

        with pytest.raises(ssl.SSLCertVerificationError):
            await shake_hands(ssl.create_default_context(cafile=authority))
        await shake_hands(client_tls(cafile=authority))
        await shake_hands(
            _ConnectionInfo(server=proxy.url, ca_path=str(authority)).as_ssl_context()
        )
        kubeconfig = apiserver.write_kubeconfig(tmp_path / "kubeconfig", apiserver.admin_token)
        cluster = {"server": proxy.url, "certificate-authority": str(authority)}
        edit_kubeconfig(kubeconfig, "cluster", **cluster)
        async with connect(str(kubeconfig)) as client:
            assert await client.get(kinds.CORE_NAMESPACES, "", "default")


def test_the_current_docker_context_names_the_engine(tmp_path):
    folder = tmp_path / ".docker/contexts/meta" / hashlib.sha256(b"colima").hexdigest()
    folder.mkdir(parents=True)
    meta = {"Name": "colima", "Endpoints": {"docker": {"Host": "unix:///colima.sock"}}}
    (folder / "meta.json").write_text(json.dumps(meta))
    (tmp_path / ".docker/config.json").write_text('{"currentContext": "colima"}')

    def host(**variables):
        return engine_variables({"HOME": str(tmp_path)} | variables).get("DOCKER_HOST")

    assert host() == "unix:///colima.sock"
    assert host(DOCKER_HOST="tcp://other") == "tcp://other"
    assert host(DOCKER_CONTEXT="default") is None
    with pytest.raises(KubedagError, match='no Docker context "gone"'):
        host(DOCKER_CONTEXT="gone")
