"""Git, through GitPython. Credentials travel in the environment, never in an argument."""

import asyncio
import base64
import os
import re
import shlex
import signal
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.threads import in_thread

_ASK_PASS = '#!/bin/sh\nprintf %s "$KUBEDAG_PASSPHRASE"\n'
_USER_INFO = re.compile(r"(?<=://)[^/@\s]*@")


@dataclass(frozen=True, slots=True)
class Credentials:
    username: str = ""
    password: str = ""
    """Or a token."""
    ssh_key: str = ""
    """The private key itself."""
    ssh_passphrase: str = ""
    known_hosts: str = ""

    @classmethod
    def from_secret(cls, values: Mapping[str, str]) -> "Credentials":
        """Under the keys of Kubernetes' own types of Secret, and Flux's."""
        return cls(
            values.get("username", "").strip(),
            (values.get("password") or values.get("token", "")).strip(),
            values.get("ssh-privatekey") or values.get("identity", ""),
            known_hosts=values.get("known_hosts", ""),
        )


def without_login(text: str) -> str:
    return _USER_INFO.sub("", text)


class Git:
    def __init__(self, directory: Path, env: Mapping[str, str]) -> None:
        self._directory, self._env = directory, env

    async def __call__(self, *arguments: str) -> str:
        """Its output. Raises KubedagError with what Git said."""
        os.environ.setdefault("GIT_PYTHON_REFRESH", "quiet")
        import git

        try:
            handle = git.Git(self._directory).execute(
                ["git", *arguments], env=dict(self._env), as_process=True, start_new_session=True
            )
        except git.GitCommandNotFound:
            raise KubedagError("Git is not installed here.") from None
        process = handle.proc
        assert process is not None
        try:
            stdout, stderr = await in_thread(process.communicate)
        except asyncio.CancelledError:
            # So that it removes its lock files, which SIGKILL would leave.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            handle.proc = None
            raise
        if process.returncode:
            lines = [line for line in stderr.decode(errors="replace").splitlines() if line.strip()]
            cause = " ".join(
                line.removeprefix("fatal: ") for line in lines if not line.startswith("hint:")
            )
            raise KubedagError(f"git {arguments[0]}: {without_login(cause)[:600] or 'it failed'}")
        return str(stdout.decode(errors="replace").strip())

    async def commit_of(self, revision: str) -> str | None:
        try:
            return await self(
                "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}"
            )
        except KubedagError:
            return None


@contextmanager
def environment(url: str, credentials: Credentials, protocols: str) -> Iterator[dict[str, str]]:
    """What Git needs to reach that URL, and no other, with these credentials."""
    settings = {"core.hooksPath": os.devnull, "safe.directory": "*"}
    if credentials.password and (site := re.match(r"https?://[^/]+", url)):
        login = f"{credentials.username or 'git'}:{credentials.password}".encode()
        header = f"Authorization: Basic {base64.b64encode(login).decode()}"
        settings[f"http.{without_login(site[0])}.extraHeader"] = header
    env = {
        "GIT_TERMINAL_PROMPT": "0",
        "GIT_ALLOW_PROTOCOL": protocols,
        "GIT_CONFIG_COUNT": str(len(settings)),
    }
    for number, (key, value) in enumerate(settings.items()):
        env |= {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
    with tempfile.TemporaryDirectory(prefix="kubedag-git-") as folder:
        yield env | _ssh(Path(folder), url, credentials)


def _ssh(folder: Path, url: str, credentials: Credentials) -> dict[str, str]:
    def private(name: str, text: str, mode: int = 0o600) -> str:
        (folder / name).write_text(text.strip() + "\n")
        (folder / name).chmod(mode)
        return str(folder / name)

    options, env = [], {}
    if key := credentials.ssh_key:
        # A copy, because ssh refuses a key that a group can read, as on a Secret's volume.
        options += ["-i", private("key", key), "-oIdentitiesOnly=yes"]
    if credentials.known_hosts:
        options += [f"-oUserKnownHostsFile={private('hosts', credentials.known_hosts)}"]
    if credentials.username and "@" not in url:
        options += ["-l", credentials.username]
    if credentials.ssh_passphrase:
        env = {"SSH_ASKPASS": private("ask", _ASK_PASS, 0o700), "SSH_ASKPASS_REQUIRE": "force"}
        env["KUBEDAG_PASSPHRASE"] = credentials.ssh_passphrase
    command = [
        "ssh",
        "-oStrictHostKeyChecking=yes",
        "-oPreferredAuthentications=publickey",
        *options,
    ]
    return env | {"GIT_SSH_COMMAND": shlex.join(command)} if options else env
