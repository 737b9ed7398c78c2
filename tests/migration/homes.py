"""Unpacks a home that Dagu 2.15.1 wrote at /var/lib/dagu, from workflows of our own."""

import hashlib
import tarfile
from pathlib import Path


def unpack(folder):
    with tarfile.open(Path(__file__).with_name("dagu-2.15-home.tar.gz")) as tar:
        tar.extractall(folder, filter="data")
    return folder / "dagu"


def snapshot(home):
    """Return every path below a home, with its digest if it is a file."""
    return {
        path: hashlib.sha256(path.read_bytes()).digest() if path.is_file() else None
        for path in home.rglob("*")
    }


def truncate_a_record(home):
    """Damage one run's status file, and return its path."""
    [record] = home.glob("data/dag-runs/flaky/**/dag-run_*_first/*/status.jsonl")
    record.write_bytes(record.read_bytes()[:700])
    return record
