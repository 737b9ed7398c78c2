"""SeaweedFS, a real S3 server, with one bucket. It checks signatures, which moto does not."""

import json
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.conftest import eventually
from tests.testbed.bucket import CREDENTIALS, NAME
from tests.testbed.machine import CACHE, Unavailable, cache_lock, run, stage
from tests.testbed.ports import free_port

_VERSION = "4.18"


def program():
    """Return `weed` from the PATH, or else install conda-forge's build into the cache."""
    on_path = shutil.which("weed")
    if on_path:
        return on_path
    folder = CACHE / f"seaweedfs-{_VERSION}"
    with cache_lock():
        if not (folder / "bin/weed").exists():
            if not shutil.which("micromamba"):
                raise Unavailable("SeaweedFS needs `weed` or `micromamba` on the PATH")
            with stage("Installing SeaweedFS"):
                package = f"seaweedfs={_VERSION}"
                run("micromamba", "create", "--yes", "-p", folder, "-c", "conda-forge", package)
    return folder / "bin/weed"


@contextmanager
def serving():
    """Yield its address on loopback."""
    key = {
        "accessKey": CREDENTIALS["AWS_ACCESS_KEY_ID"],
        "secretKey": CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
    }
    identity = {"name": "test", "credentials": [key], "actions": ["Admin", "Read", "List", "Write"]}
    s3_port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s3.json").write_text(json.dumps({"identities": [identity]}))
        options = {
            "ip": "127.0.0.1",
            "dir": folder,
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 64,
            "volume.max": 32,
            "volume.minFreeSpace": "50MiB",
            "s3": "true",
            "s3.config": f"{folder}/s3.json",
            "s3.port": s3_port,
            "s3.port.iceberg": 0,
            "s3.localSocket": f"{folder}/s3.sock",
            "filer.localSocket": f"{folder}/filer.sock",
        }
        for part in ("master", "volume", "filer", "s3"):
            options.setdefault(f"{part}.port", free_port())
            options[f"{part}.port.grpc"] = free_port()
        command = [program(), "server", *(f"-{name}={value}" for name, value in options.items())]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with subprocess.Popen(command, cwd=folder, **quiet) as process:
            try:
                address = f"http://127.0.0.1:{s3_port}"
                _create_bucket(address, key)
                yield address
            finally:
                process.kill()


def _create_bucket(address, key):
    client = boto3.client(
        "s3",
        endpoint_url=address,
        region_name="us-east-1",
        aws_access_key_id=key["accessKey"],
        aws_secret_access_key=key["secretKey"],
        config=Config(retries={"total_max_attempts": 1}),
    )

    def takes_writes():
        try:
            if not client.list_buckets()["Buckets"]:
                client.create_bucket(Bucket=NAME)
            return client.put_object(Bucket=NAME, Key="ready", Body=bytes(4096))
        except (BotoCoreError, ClientError) as error:
            raise AssertionError(error) from None

    eventually(takes_writes, timeout=120, pause=0.3)
