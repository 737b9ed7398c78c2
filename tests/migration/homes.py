"""A home that Dagu 2.15.1 wrote at /var/lib/dagu, from workflows of our own."""

import hashlib
import tarfile
from pathlib import Path


def unpack(folder):
    with tarfile.open(Path(__file__).with_name("dagu-2.15-home.tar.gz")) as tar:
        tar.extractall(folder, filter="data")
    return folder / "dagu"


def contents(home):
    return {p: p.is_file() and hashlib.sha256(p.read_bytes()).digest() for p in home.rglob("*")}


def truncate_a_record(home):
    [record] = home.glob("data/dag-runs/flaky/**/dag-run_*_first/*/status.jsonl")
    record.write_bytes(record.read_bytes()[:700])
    return record
