"""Builds Kubernetes, etcd, containerd, CoreDNS and Helm from their Go modules."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from tests.testbed.machine import CACHE, Unavailable, environment, fingerprint, stage

SOURCE = Path(__file__).parent / "go"


def build():
    """The folder that holds them. A cold build takes about 13 minutes on two cores."""
    folder = CACHE / f"programs-{fingerprint(SOURCE)}"
    if folder.exists():
        return folder
    if not shutil.which("go"):
        raise Unavailable("building Kubernetes needs Go, in the version of tests/testbed/go/go.mod")
    version = re.search(r"k8s.io/kubernetes (v(\d+)\.(\d+)\S*)", (SOURCE / "go.mod").read_text())
    flags = [
        f"-X {package}.{name}={value}"
        for package in ("k8s.io/component-base/version", "k8s.io/client-go/pkg/version")
        for name, value in zip(
            ("gitVersion", "gitMajor", "gitMinor"), version.groups(), strict=True
        )
    ]
    draft = folder.with_suffix(".draft")
    options = ["-v", "-buildvcs=false", "-tags=no_btrfs", f"-ldflags=-s -w {' '.join(flags)}"]
    with stage("Building Kubernetes, once for this machine (about 13 minutes on two cores)"):
        _with_progress(["go", "build", *options, "-o", f"{draft}/", "tool"])
    (draft / "server").rename(draft / "etcd")
    return draft.rename(folder)


def _with_progress(command):
    env, lines, shown = environment() | {"CGO_ENABLED": "0"}, [], time.monotonic()
    with subprocess.Popen(command, cwd=SOURCE, env=env, stderr=subprocess.PIPE, text=True) as go:
        for line in go.stderr:
            lines.append(line)
            if time.monotonic() - shown > 15:
                shown = time.monotonic()
                print(
                    f"    {len(lines)} of about 4,000: {line.strip()}", file=sys.stderr, flush=True
                )
    if go.returncode:
        raise RuntimeError("The build failed:\n" + "".join(lines[-30:]))
