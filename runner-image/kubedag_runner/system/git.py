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
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import Limits
from kubedag_runner.system.threads import in_thread
from kubedag_runner.values.text import as_size

_ASK_PASS = '#!/bin/sh\nprintf %s "$KUBEDAG_PASSPHRASE"\n'
_MOST_OUTPUT = 16 * 1024 * 1024
_MOST_ERRORS = 1024 * 1024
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
    authority: str = ""
    """The certificates to trust over HTTPS, in place of the system's."""

    @classmethod
    def from_secret(cls, values: Mapping[str, str]) -> "Credentials":
        """Under the keys of Kubernetes' own types of Secret, and Flux's."""
        return cls(
            values.get("username", "").strip(),
            (values.get("password") or values.get("token", "")).strip(),
            values.get("ssh-privatekey") or values.get("identity", ""),
            values.get("passphrase", "").strip(),
            values.get("known_hosts", ""),
            values.get("ca.crt", ""),
        )


def without_login(text: str) -> str:
    return _USER_INFO.sub("", text)


class Entry(NamedTuple):
    mode: str
    blob: str
    size: int

    @property
    def is_file(self) -> bool:
        """Not a link, and not a submodule."""
        return self.mode.startswith("100")


class Git:
    def __init__(self, directory: Path, env: Mapping[str, str]) -> None:
        self._directory, self._env = directory, env

    def with_env(self, **env: str) -> "Git":
        return Git(self._directory, {**self._env, **env})

    async def __call__(self, *arguments: str, given: bytes = b"") -> str:
        """Its output. Raises KubedagError with what Git said."""
        return (await self.output(*arguments, given=given)).decode(errors="replace").strip()

    async def output(self, *arguments: str, given: bytes = b"", most: int = _MOST_OUTPUT) -> bytes:
        os.environ.setdefault("GIT_PYTHON_REFRESH", "quiet")
        import git

        with tempfile.TemporaryFile() as stdin:
            stdin.write(given)
            stdin.seek(0)
            try:
                handle = git.Git(self._directory).execute(
                    ["git", *arguments],
                    istream=stdin,
                    env=dict(self._env),
                    as_process=True,
                    start_new_session=True,
                )
            except git.GitCommandNotFound:
                raise KubedagError("Git is not installed here.") from None
        process, handle.proc = handle.proc, None
        assert process is not None

        def end() -> None:
            # So that it removes its lock files, which SIGKILL would leave.
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)

        def read(stream: Any, limit: int) -> bytes:
            with stream:
                if len(data := stream.read(limit + 1)) > limit:
                    end()
                return bytes(data)

        try:
            stdout, stderr, _ = await asyncio.gather(
                in_thread(partial(read, process.stdout, most)),
                in_thread(partial(read, process.stderr, _MOST_ERRORS)),
                in_thread(process.wait),
            )
        except asyncio.CancelledError:
            end()
            raise
        if len(stdout) > most:
            raise KubedagError(
                f"git {arguments[0]}: its answer is beyond the limit of {as_size(most)}."
            )
        if process.returncode:
            lines = [line for line in stderr.decode(errors="replace").splitlines() if line.strip()]
            cause = " ".join(
                line.removeprefix("fatal: ") for line in lines if not line.startswith("hint:")
            )
            raise KubedagError(f"git {arguments[0]}: {without_login(cause)[:600] or 'it failed'}")
        return stdout

    async def entries(self, commit: str, folder: str, limits: Limits) -> dict[str, Entry]:
        """All below a folder, by their paths from it."""
        prefix, found = f"{folder}/" if folder else "", {}
        listing = await self.with_env(GIT_LITERAL_PATHSPECS="1").output(
            "ls-tree", "-rlz", commit, "--", prefix or "."
        )
        for line in filter(None, listing.split(b"\0")):
            facts, _, name = line.decode(errors="replace").partition("\t")
            mode, _, blob, size = facts.split()
            found[name.removeprefix(prefix)] = Entry(mode, blob, int(size) if size.isdigit() else 0)
        if len(found) > limits.files or sum(e.size for e in found.values()) > limits.unpacked:
            raise KubedagError(
                f"It is beyond the limit of {as_size(limits.unpacked)} or {limits.files:,} files."
            )
        return found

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
        if credentials.authority:
            env["GIT_SSL_CAINFO"] = _private(Path(folder), "ca.crt", credentials.authority)
        yield env | _ssh(Path(folder), url, credentials)


def _private(folder: Path, name: str, text: str, mode: int = 0o600) -> str:
    (folder / name).write_text(text.strip() + "\n")
    (folder / name).chmod(mode)
    return str(folder / name)


def _ssh(folder: Path, url: str, credentials: Credentials) -> dict[str, str]:
    private = partial(_private, folder)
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
