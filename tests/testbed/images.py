"""Builds the project's two images, and the small ones that tests use, with buildah."""

import json
import os
import shutil
import tarfile
import tempfile
from functools import cache
from pathlib import Path

from tests.testbed import previous_release
from tests.testbed.machine import CACHE, ROOT, fingerprint, run, stage

BASE = "localhost/python:3.13-slim"
"""Under the name that both Dockerfiles ask for."""
BUSYBOX = "localhost/busybox:test"
TOOL = "localhost/tool:test"
BARE = "localhost/bare:test"
PAUSE = "localhost/pause:test"
EXTENDED = "localhost/extended-runner:test"
PREVIOUS_OPERATOR = "localhost/previous-operator:test"
PREVIOUS_RUNNER = "localhost/previous-runner:test"

_SOURCES = [
    ROOT / name for name in ("operator", "runner-image", "locks", "pyproject.toml", "Dockerfile")
]
_CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"
_PASSED_ON = ("PIP_INDEX_URL", "PIP_DEFAULT_TIMEOUT")
# With storage of its own, so that the machine's images are left alone.
BUILDAH = [
    *("env", "BUILDAH_ISOLATION=chroot", "buildah"),
    *(f"--root={CACHE / 'images'}", f"--runroot={CACHE / 'images-run'}"),
]


def buildah(*arguments):
    return run(*BUILDAH, *arguments).strip()


@cache
def tag():
    return fingerprint(*_SOURCES)


def _listed():
    """Newest first."""
    return buildah("images", "--format", "{{.Name}}:{{.Tag}}").split()


def _exists(image):
    return image in _listed()


def _from_folder(image, folder, *config):
    container = buildah("from", "scratch")
    buildah("add", container, folder, "/")
    buildah(
        "config", "--env", "PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", *config, container
    )
    buildah("commit", "--rm", container, image)


def _base():
    """The Debian and the Python of the official image, which itself would need a registry."""
    with (
        stage("Building a Debian base image, once"),
        tempfile.TemporaryDirectory(dir=CACHE) as folder,
    ):
        packages = "--include=python3,python3-venv,ca-certificates,netbase,tzdata"
        run("unshare", "--mount", "debootstrap", "--variant=minbase", packages, "trixie", folder)
        for litter in (
            "var/cache/apt/archives",
            "usr/share/doc",
            "usr/share/locale",
            "usr/share/man",
        ):
            shutil.rmtree(Path(folder, litter))
        Path(folder, "var/cache/apt/archives/partial").mkdir(parents=True)
        Path(folder, "etc/apt/apt.conf.d/clean").write_text('APT::Keep-Downloaded-Packages "0";\n')
        Path(folder).chmod(0o755)
        _from_folder(BASE, folder)


def _busybox():
    with tempfile.TemporaryDirectory() as folder:
        for name in ("bin", "tmp"):
            Path(folder, name).mkdir()
        Path(folder, "tmp").chmod(0o1777)
        shutil.copy("/bin/busybox", Path(folder, "bin"))
        for applet in set(run("/bin/busybox", "--list").split()) - {"busybox"}:
            Path(folder, "bin", applet).symlink_to("busybox")
        _from_folder(
            PAUSE, folder, "--entrypoint", '["/bin/sleep", "inf"]', "--user", "65535:65535"
        )
        _from_folder(BUSYBOX, folder, "--cmd", "/bin/sh")


def _bare():
    """One with no shell."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bin").mkdir()
        shutil.copy("/bin/busybox", Path(folder, "bin/echo"))
        _from_folder(BARE, folder)


def build_options():
    """pip and npm must trust what this machine trusts, which may include a proxy's certificate."""
    trust, pip, npm = "/run/machine-certificates.crt", CACHE / "pip.conf", CACHE / "npmrc"
    lines = [
        f"{n[4:].lower().replace('_', '-')} = {os.environ[n]}"
        for n in _PASSED_ON
        if n in os.environ
    ]
    pip.write_text("\n".join(["[global]", f"cert = {trust}", *lines]))
    registry = os.environ.get("NPM_CONFIG_REGISTRY")
    npm.write_text(f"cafile={trust}\n" + f"registry={registry}\n" * bool(registry))
    mounts = {_CERTIFICATES: trust, pip: "/etc/pip.conf", npm: "/root/.npmrc"}
    volumes = [f"--volume={outside}:{inside}:ro" for outside, inside in mounts.items()]
    return ["--layers", "--pull-never", "--network=host", *volumes]


def _build(image, dockerfile, base=None, root=ROOT):
    options = build_options() + ([f"--build-arg=BASE_IMAGE={base}"] if base else [])
    buildah("build", *options, "--file", root / dockerfile, "--tag", image, root)


def _build_previous_release():
    for image, dockerfile in (
        (PREVIOUS_OPERATOR, "Dockerfile"),
        (PREVIOUS_RUNNER, "runner-image/Dockerfile"),
    ):
        versioned = image.replace(":test", f":{previous_release.COMMIT}")
        if not _exists(versioned):
            with stage(f"Building {versioned}"):
                _build(versioned, dockerfile, root=previous_release.source())
        buildah("tag", versioned, image)


def build():
    """The names of all images."""
    for image, make in ((BASE, _base), (BUSYBOX, _busybox), (BARE, _bare)):
        if not _exists(image):
            make()
    operator, runner = (f"localhost/kubedag-{name}:{tag()}" for name in ("operator", "runner"))
    for image, dockerfile in ((operator, "Dockerfile"), (runner, "runner-image/Dockerfile")):
        if not _exists(image):
            with stage(f"Building {image}"):
                _build(image, dockerfile)
                _forget_older(image)
    _build(TOOL, "tests/testbed/tool.Dockerfile", BUSYBOX)
    _build(EXTENDED, "tests/testbed/extended-runner.Dockerfile", runner)
    _build_previous_release()
    return [
        PAUSE,
        BUSYBOX,
        TOOL,
        BARE,
        operator,
        runner,
        EXTENDED,
        PREVIOUS_OPERATOR,
        PREVIOUS_RUNNER,
    ]


def _forget_older(image):
    """All but the last three builds, whose layers the next build may use."""
    name = image.partition(":")[0]
    builds = [each for each in _listed() if each.startswith(f"{name}:")]
    for older in builds[3:]:
        if older != image:
            buildah("rmi", "--force", older)


def identity(image):
    return buildah("inspect", "--type=image", "--format={{.FromImageID}}", image)


def export(image, layout, archive):
    """An archive of the layers that are new to `layout`, which holds all that the node has."""
    blobs = layout / "blobs/sha256"
    known = set(blobs.glob("*"))
    buildah("push", "--quiet", "--disable-compression", image, f"oci:{layout}:{image}")
    index = json.loads((layout / "index.json").read_text())
    name = "org.opencontainers.image.ref.name"
    [entry] = [
        each for each in index["manifests"] if each.get("annotations", {}).get(name) == image
    ]
    entry["annotations"]["io.containerd.image.name"] = image
    (layout / "index.json").write_text(json.dumps(index | {"manifests": [entry]}))
    with tarfile.open(archive, "w") as tar:
        for file in (layout / "oci-layout", layout / "index.json", *set(blobs.glob("*")) - known):
            tar.add(file, file.relative_to(layout))
