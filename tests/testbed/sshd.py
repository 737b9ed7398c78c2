"""Debian's sshd, with one user who exists only in its own mount namespace."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.conftest import eventually
from tests.testbed.machine import environment, run, unpacked
from tests.testbed.ports import free_port

USER, PASSWORD, UID = "deploy", "correct horse", 54321

_START = """
mount -t tmpfs tmpfs /run && mkdir /run/sshd
for file in passwd shadow; do mount --bind "$file" "/etc/$file"; done
"$1" -D -e -f "$PWD/config"
"""


@dataclass(frozen=True)
class Sshd:
    host: str
    port: int
    home: Path
    key: Path
    known_hosts: str


@contextmanager
def serving(host="127.0.0.1", prefix=()):
    root, port = unpacked("openssh-server", "libwrap0"), free_port()
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        (home := folder / "home").mkdir()
        os.chown(home, UID, UID)
        for key in ("host", "key"):
            run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key)
        hashed = run("openssl", "passwd", "-6", PASSWORD).strip()
        (folder / "shadow").write_text(f"{USER}:{hashed}:19000::::::\n")
        (folder / "passwd").write_text(
            f"root:x:0:0::/root:/bin/sh\nsshd:x:54320:65534::/run/sshd:/bin/false\n{USER}:x:{UID}:{UID}::{home}:/bin/bash\n"
        )
        (folder / "config").write_text(
            f"ListenAddress {host}:{port}\nHostKey {folder}/host\nAuthorizedKeysFile {folder}/key.pub\n"
            "StrictModes no\nUsePAM no\nPidFile none\nSubsystem sftp internal-sftp\n"
        )
        libraries = ":".join(str(each) for each in root.glob("**/*-linux-gnu"))
        command = [
            *prefix,
            "unshare",
            "--mount",
            "--pid",
            "--fork",
            "--kill-child",
            "sh",
            "-ec",
            _START,
            "sh",
            root / "usr/sbin/sshd",
        ]
        with (folder / "log").open("w") as log:
            env = {"PATH": environment()["PATH"], "LD_LIBRARY_PATH": libraries}
            process = subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log)
        try:

            def is_listening():
                assert "Server listening" in (text := (folder / "log").read_text()), text
                return True

            eventually(is_listening, timeout=20)
            yield Sshd(
                host,
                port,
                home,
                folder / "key",
                f"[{host}]:{port} {(folder / 'host.pub').read_text()}",
            )
        finally:
            process.kill()
            process.wait()
