"""Every test of the store runs on a volume and in a bucket."""

import asyncio
import uuid

import pytest

from kubedag.settings import BucketSettings
from kubedag.store.objects import ObjectStore
from tests.testbed import bucket


@pytest.fixture(scope="session")
def endpoint():
    with bucket.serving() as address:
        yield address


@pytest.fixture(params=["volume", "s3"])
def objects(request, tmp_path, monkeypatch):
    if request.param == "volume":
        return ObjectStore.on_volume(tmp_path / "store")
    for name, value in bucket.CREDENTIALS.items():
        monkeypatch.setenv(name, value)
    address = request.getfixturevalue("endpoint")
    return ObjectStore.in_bucket(
        BucketSettings(bucket=bucket.NAME, prefix=uuid.uuid4().hex, endpoint=address)
    )


@pytest.fixture
def wait():
    """Run a coroutine to its end. The test is synchronous, because the uploader under test is."""
    with asyncio.Runner() as runner:
        yield runner.run
