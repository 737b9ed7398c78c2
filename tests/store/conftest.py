"""A test that takes `objects` runs on a volume, on moto and on SeaweedFS."""

import asyncio
import os
import uuid

import pytest

from kubedag.settings import BucketSettings
from kubedag.store.objects import ObjectStore
from kubedag.store.volume import VolumeStore
from tests.testbed import bucket, seaweedfs
from tests.testbed.machine import Unavailable


@pytest.fixture(scope="session")
def moto_endpoint():
    with bucket.serving() as address:
        yield address


@pytest.fixture(scope="session")
def seaweedfs_endpoint():
    try:
        with seaweedfs.serving() as address:
            yield address
    except Unavailable as reason:
        if os.environ.get("CI") == "true":
            pytest.fail(str(reason))
        pytest.skip(str(reason))


# The group keeps the tests on one worker, so that SeaweedFS starts once.
_SEAWEEDFS = pytest.param("seaweedfs", marks=pytest.mark.xdist_group("seaweedfs"))


@pytest.fixture(params=["volume", "moto", _SEAWEEDFS])
def objects(request, tmp_path, monkeypatch):
    if request.param == "volume":
        return VolumeStore(tmp_path / "store")
    for name, value in bucket.CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    address = request.getfixturevalue(f"{request.param}_endpoint")
    return ObjectStore.in_bucket(
        BucketSettings(bucket=bucket.NAME, prefix=uuid.uuid4().hex, endpoint=address)
    )


@pytest.fixture
def wait():
    """Run a coroutine to its end. The test is synchronous, because the uploader under test is."""
    with asyncio.Runner() as runner:
        yield runner.run
