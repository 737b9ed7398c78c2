"""Runs Git through GitPython. Credentials travel in the environment, never in an argument."""

import asyncio
import base64
import os
import re
import shlex
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.bundles import ArchiveLimits
from kubedag_runner.system.threads import in_thread
from kubedag_runner.values.text import format_size

_ASKPASS_SCRIPT = '#!/bin/sh\nprintf %s "$KUBEDAG_PASSPHRASE"\n'
_MAX_STDOUT_BYTES = 16 * 1024 * 1024
_MAX_STDERR_BYTES = 1024 * 1024
_MAX_MESSAGE_CHARS = 600
_URL_USER_INFO = re.compile(r"(?<=://)[^/@\s]*@")


@dataclass(frozen=True, slots=True)
class Credentials:
    """Holds what Git needs to log in to a repository, and to verify its host."""

    username: str = ""
    password: str = ""
    """A password or a token."""
    ssh_key: str = ""
    """The text of the private key, not its path."""
    ssh_passphrase: str = ""
    known_hosts: str = ""
    ca_certificates: str = ""
    """The CA certificates to trust over HTTPS, in place of the system's."""

    @classmethod
    def from_secret(cls, values: Mapping[str, str]) -> "Credentials":
        """Read a Secret's data, under the keys that Kubernetes' Secret types and Flux use."""
        return cls(
            username=values.get("username", "").strip(),
            password=(values.get("password") or values.get("token", "")).strip(),
            ssh_key=values.get("ssh-privatekey") or values.get("identity", ""),
            ssh_passphrase=values.get("passphrase", "").strip(),
            known_hosts=values.get("known_hosts", ""),
            ca_certificates=values.get("ca.crt", ""),
        )


def strip_url_credentials(text: str) -> str:
    """Remove `user:password@` from every URL in the text."""
    return _URL_USER_INFO.sub("", text)


class TreeEntry(NamedTuple):
    """Holds one line of `git ls-tree`."""

    mode: str
    blob: str
    size: int

    @property
    def is_file(self) -> bool:
        """Whether it is a regular file, and not a symlink or a submodule."""
        return self.mode.startswith("100")

    @property
    def is_submodule(self) -> bool:
        return self.mode == "160000"


class Git:
    """Runs Git commands in one directory, without blocking the event loop."""

    def __init__(self, directory: Path, env: Mapping[str, str]) -> None:
        self._directory = directory
        self._env = env

    def with_env(self, **env: str) -> "Git":
        """Return a copy whose commands also have these environment variables."""
        return Git(self._directory, {**self._env, **env})

    async def __call__(self, *arguments: str, stdin: bytes = b"") -> str:
        """Run a command with this stdin, and return its stdout as trimmed text."""
        stdout = await self.output(*arguments, stdin=stdin)
        return stdout.decode(errors="replace").strip()

    async def output(
        self, *arguments: str, stdin: bytes = b"", max_bytes: int = _MAX_STDOUT_BYTES
    ) -> bytes:
        """Run a command with this stdin, and return its stdout of up to `max_bytes`.

        If the command fails, raise KubedagError with Git's own message.
        """
        process = self._start(arguments, stdin)
        try:
            stdout, stderr, _ = await asyncio.gather(
                in_thread(_read_or_terminate, process, process.stdout, max_bytes),
                in_thread(_read_or_terminate, process, process.stderr, _MAX_STDERR_BYTES),
                in_thread(process.wait),
            )
        except asyncio.CancelledError:
            _terminate(process)
            raise
        subcommand = arguments[0]
        if len(stdout) > max_bytes:
            limit = format_size(max_bytes)
            raise KubedagError(f"git {subcommand}: its answer is beyond the limit of {limit}.")
        if process.returncode:
            raise KubedagError(f"git {subcommand}: {_summarize_stderr(stderr)}")
        return stdout

    async def list_tree(
        self, commit: str, folder: str, limits: ArchiveLimits
    ) -> dict[str, TreeEntry]:
        """List everything below a folder of a commit by relative path, within the limits."""
        prefix = f"{folder}/" if folder else ""
        git = self.with_env(GIT_LITERAL_PATHSPECS="1")
        listing = await git.output("ls-tree", "-rlz", commit, "--", prefix or ".")
        entries = {}
        for line in filter(None, listing.split(b"\0")):
            metadata, _, path = line.decode(errors="replace").partition("\t")
            mode, _, blob, size = metadata.split()
            # A submodule's size is "-".
            size_bytes = int(size) if size.isdigit() else 0
            entries[path.removeprefix(prefix)] = TreeEntry(mode, blob, size_bytes)
        total_bytes = sum(entry.size for entry in entries.values())
        if len(entries) > limits.files or total_bytes > limits.unpacked:
            max_size = format_size(limits.unpacked)
            raise KubedagError(f"It is beyond the limit of {max_size} or {limits.files:,} files.")
        return entries

    async def resolve_commit(self, revision: str) -> str | None:
        """Resolve a revision to a commit ID, or return None if the repository does not have it."""
        try:
            return await self(
                "rev-parse", "--verify", "--quiet", "--end-of-options", f"{revision}^{{commit}}"
            )
        except KubedagError:
            return None

    def _start(self, arguments: tuple[str, ...], stdin: bytes) -> "subprocess.Popen[Any]":
        # Otherwise importing GitPython fails where Git is not installed.
        os.environ.setdefault("GIT_PYTHON_REFRESH", "quiet")
        import git

        with tempfile.TemporaryFile() as stdin_file:
            stdin_file.write(stdin)
            stdin_file.seek(0)
            try:
                handle = git.Git(self._directory).execute(
                    ["git", *arguments],
                    istream=stdin_file,
                    env=dict(self._env),
                    as_process=True,
                    start_new_session=True,
                )
            except git.GitCommandNotFound:
                raise KubedagError("Git is not installed here.") from None
        # Take the process from GitPython's handle, which would end it when it is collected.
        process = handle.proc
        handle.proc = None
        assert process is not None
        return process


def _terminate(process: "subprocess.Popen[Any]") -> None:
    """Stop Git with SIGTERM, so that it removes the lock files that SIGKILL would leave."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)


def _read_or_terminate(process: "subprocess.Popen[Any]", stream: Any, max_bytes: int) -> bytes:
    """Read a stream to its end, or stop Git and return one byte more than the limit."""
    with stream:
        data = bytes(stream.read(max_bytes + 1))
        if len(data) > max_bytes:
            _terminate(process)
        return data


def _summarize_stderr(stderr: bytes) -> str:
    """Return Git's error on one line, without its hints and without any login in a URL."""
    lines = stderr.decode(errors="replace").splitlines()
    relevant = [line for line in lines if line.strip() and not line.startswith("hint:")]
    message = " ".join(line.removeprefix("fatal: ") for line in relevant)
    return strip_url_credentials(message)[:_MAX_MESSAGE_CHARS] or "it failed"


@contextmanager
def git_environment(url: str, credentials: Credentials, protocols: str) -> Iterator[dict[str, str]]:
    """Yield the variables with which Git sends these credentials to the URL's host and no other.

    `protocols` lists the allowed transports, as in GIT_ALLOW_PROTOCOL. Keys and certificates are
    written to private files, which are removed afterwards.
    """
    config = {"core.hooksPath": os.devnull, "safe.directory": "*"}
    http_origin = re.match(r"https?://[^/]+", url)
    if credentials.password and http_origin:
        login = f"{credentials.username or 'git'}:{credentials.password}".encode()
        header = f"Authorization: Basic {base64.b64encode(login).decode()}"
        config[f"http.{strip_url_credentials(http_origin[0])}.extraHeader"] = header
    env = {
        "GIT_TERMINAL_PROMPT": "0",
        "GIT_ALLOW_PROTOCOL": protocols,
        "GIT_CONFIG_COUNT": str(len(config)),
    }
    for number, (key, value) in enumerate(config.items()):
        env[f"GIT_CONFIG_KEY_{number}"] = key
        env[f"GIT_CONFIG_VALUE_{number}"] = value
    with tempfile.TemporaryDirectory(prefix="kubedag-git-") as folder:
        if credentials.ca_certificates:
            env["GIT_SSL_CAINFO"] = _write_private(
                Path(folder, "ca.crt"), credentials.ca_certificates
            )
        yield env | _ssh_environment(Path(folder), url, credentials)


def _write_private(path: Path, text: str, mode: int = 0o600) -> str:
    path.write_text(text.strip() + "\n")
    path.chmod(mode)
    return str(path)


def _ssh_environment(folder: Path, url: str, credentials: Credentials) -> dict[str, str]:
    """Return the variables that configure Git's ssh, and write the files that they name."""
    options = []
    if credentials.ssh_key:
        # The key is copied, because ssh refuses one that a group can read, as on a Secret's volume.
        key_file = _write_private(folder / "key", credentials.ssh_key)
        options += ["-i", key_file, "-oIdentitiesOnly=yes"]
    if credentials.known_hosts:
        known_hosts_file = _write_private(folder / "hosts", credentials.known_hosts)
        options.append(f"-oUserKnownHostsFile={known_hosts_file}")
    if credentials.username and "@" not in url:
        options += ["-l", credentials.username]
    env = {}
    if credentials.ssh_passphrase:
        env["SSH_ASKPASS"] = _write_private(folder / "ask", _ASKPASS_SCRIPT, 0o700)
        env["SSH_ASKPASS_REQUIRE"] = "force"
        env["KUBEDAG_PASSPHRASE"] = credentials.ssh_passphrase
    if options:
        command = ["ssh", "-oStrictHostKeyChecking=yes", "-oPreferredAuthentications=publickey"]
        env["GIT_SSH_COMMAND"] = shlex.join([*command, *options])
    return env
