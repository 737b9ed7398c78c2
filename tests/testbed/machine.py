"""Where the test bed keeps things, and what it needs from the machine."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
STATE = (ROOT / ".cluster").resolve()
BIN = STATE / "bin"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "kubedag-testbed"

# Debian's packages, by a file that each brings.
PACKAGES = {
    "runc": "runc",
    "containernetworking-plugins": "/usr/lib/cni/bridge",
    "nftables": "nft",
    "iptables": "iptables",
    "conntrack": "conntrack",
    "iproute2": "ip",
    "socat": "socat",
    "openssl": "openssl",
    "openssh-client": "ssh-keygen",
    "buildah": "buildah",
    "debootstrap": "debootstrap",
    "busybox-static": "/usr/share/doc/busybox-static",
}


class Unavailable(Exception):
    """This machine cannot have a test cluster."""


def external_kubeconfig():
    """The cluster of the user's choice, if there is one. Their current context is never used."""
    chosen = os.environ.get("KUBEDAG_TEST_KUBECONFIG")
    return Path(chosen).resolve() if chosen else None


def environment():
    return os.environ | {
        "KUBECONFIG": str(external_kubeconfig() or STATE / "kubeconfig"),
        "KUBECACHEDIR": str(STATE / "kubectl-cache"),
        "PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin:/sbin",
    }


def run(*command, env=None, **options):
    """Its output. A failure shows what the command printed."""
    words = [str(word) for word in command]
    result = subprocess.run(
        words, env=environment() | (env or {}), capture_output=True, text=True, **options
    )
    if result.returncode:
        raise RuntimeError(f"{' '.join(words)} failed:\n{(result.stdout + result.stderr)[-4000:]}")
    return result.stdout


@contextmanager
def stage(title):
    print(f"==> {title} ...", file=sys.stderr, flush=True)
    started = time.monotonic()
    yield
    print(f"    done in {time.monotonic() - started:.0f} s", file=sys.stderr, flush=True)


@contextmanager
def cache_lock():
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def fingerprint(*paths, extra=""):
    digest = hashlib.sha256(extra.encode())
    for path in paths:
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.is_file() and not {"__pycache__", "node_modules", "dist"} & set(file.parts):
                digest.update(str(file.relative_to(ROOT)).encode() + file.read_bytes())
    return digest.hexdigest()[:12]


def install(packages):
    path = environment()["PATH"]
    missing = [
        p
        for p, file in packages.items()
        if not (shutil.which(file, path=path) or (Path(file).is_absolute() and Path(file).exists()))
    ]
    if missing and not (shutil.which("apt-get") and os.geteuid() == 0):
        raise Unavailable(f"these packages are missing: {' '.join(missing)}")
    if missing:
        with cache_lock(), stage(f"Installing {' '.join(missing)}"):
            run("apt-get", "update")
            quiet = {"DEBIAN_FRONTEND": "noninteractive"}
            run("apt-get", "install", "--yes", "--no-install-recommends", *missing, env=quiet)


def unpacked(*packages):
    """Debian's packages in a folder. Installed, a server among them would start on the machine."""
    folder = CACHE / f"unpacked-{'-'.join(packages)}"
    with cache_lock():
        if not folder.exists():
            with (
                stage(f"Unpacking {' '.join(packages)}"),
                tempfile.TemporaryDirectory(dir=CACHE) as draft,
            ):
                run("apt-get", "update")
                run("apt-get", "download", *packages, cwd=draft)
                for archive in Path(draft).glob("*.deb"):
                    run("dpkg", "--extract", archive, Path(draft, "root"))
                Path(draft, "root").rename(folder)
    return folder


def self_signed(folder, name):
    """A certificate and its key, for a name such as `IP:127.0.0.1` or `DNS:host`."""
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.crt -subj /CN=test"
    run("openssl", *request.split(), "-addext", f"subjectAltName={name}", cwd=folder)
    return folder / "tls.crt", folder / "tls.key"


def prepare():
    if sys.platform != "linux" or os.geteuid() != 0:
        raise Unavailable("it needs Linux and root")
    try:
        run("unshare", "--net", "--mount", "--pid", "--cgroup", "--fork", "true")
    except (RuntimeError, FileNotFoundError):
        raise Unavailable("this machine does not let root create namespaces") from None
    install(PACKAGES)
