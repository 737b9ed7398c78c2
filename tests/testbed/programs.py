"""Builds Kubernetes, etcd, containerd, CoreDNS and Helm from their Go modules."""

import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from tests.testbed.machine import CACHE, Unavailable, environment, fingerprint, run, stage

SOURCE = Path(__file__).parent / "go"
OLDEST_KUBERNETES = "1.32.3"
_SERVER_PROGRAMS = (
    "kube-apiserver",
    "kube-controller-manager",
    "kube-scheduler",
    "kube-proxy",
    "kubelet",
)


def build():
    """The folder that holds them. With KUBEDAG_TEST_OLDEST, it has the oldest promised Kubernetes."""
    newest = _build_newest()
    return _with_oldest_kubernetes(newest) if os.environ.get("KUBEDAG_TEST_OLDEST") else newest


def _with_oldest_kubernetes(newest):
    folder = newest.with_name(f"{newest.name}-{OLDEST_KUBERNETES}")
    if folder.exists():
        return folder
    if not shutil.which("micromamba"):
        raise Unavailable("the oldest Kubernetes comes from conda-forge, which needs micromamba")
    prefix = CACHE / f"kubernetes-{OLDEST_KUBERNETES}"
    packages = [f"kubernetes-{part}={OLDEST_KUBERNETES}" for part in ("server", "node")]
    with stage(f"Installing Kubernetes {OLDEST_KUBERNETES}"):
        run("micromamba", "create", "--yes", "--prefix", prefix, "-c", "conda-forge", *packages)
    draft = folder.with_name("oldest.draft")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    for program in newest.iterdir():
        is_kubernetes = program.name in _SERVER_PROGRAMS
        (draft / program.name).symlink_to(
            prefix / "bin" / program.name if is_kubernetes else program
        )
    return draft.rename(folder)


def _build_newest():
    """A cold build takes about 13 minutes on two cores."""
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
