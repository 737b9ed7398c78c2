"""Connects to a host over SSH, and runs a command there so that a stop ends it."""

import asyncio
import os
import shlex
import signal
import warnings
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from kubedag_runner.errors import KubedagError, StepFailed
from kubedag_runner.system.files import read_text
from kubedag_runner.system.processes import ProcessOptions, Sink, to_exit_code
from kubedag_runner.workflow.connections import Login, Ssh
from kubedag_runner.workflow.fields import parse_duration_seconds

# Importing asyncssh names a deprecated kind of key, about which cryptography prints a warning.
with warnings.catch_warnings(action="ignore"):
    import asyncssh

SFTPError = asyncssh.SFTPError
LOGIN_SHELL = "sh"
"""As a program, this stands for the user's login shell if that is bash, and otherwise for sh."""
_MAX_FILE_BYTES = 16 * 1024 * 1024
_DEFAULT_KEY_FILES = ("~/.ssh/id_ed25519", "~/.ssh/id_ecdsa", "~/.ssh/id_rsa")

# sshd does not signal a command whose client has gone, and ignores requests to do so for root. So a
# watcher reads the session's input, and signals the process group when that ends.
_REMOTE_SCRIPT = """{{
{enter}
exec 3<&0
( trap '' HUP INT QUIT TERM {signal}; read -r _ <&3; kill -s {signal} 0; sleep {grace}; kill -9 0
) >/dev/null 2>&1 &
kubedag_watcher=$!
trap 'kubedag_watcher=' {trapped}
case ${{SHELL-}} in */bash) kubedag_shell=$SHELL ;; *) kubedag_shell=sh ;; esac
( {exports} exec {command} ) </dev/null 3<&-
kubedag_code=$?
[ -z "$kubedag_watcher" ] || kill -9 "$kubedag_watcher"
exit "$kubedag_code"
}}
"""


@asynccontextmanager
async def open_connection(
    ssh: Ssh, resolve_path: Callable[[str], Path]
) -> AsyncIterator[asyncssh.SSHClientConnection]:
    """Log in to the host, through its bastion if it has one, and yield the connection.

    `resolve_path` turns the name of a key or known-hosts file into a local path.
    """
    known_hosts = _load_known_hosts(ssh, resolve_path) if ssh.strict_host_key else None
    hops = [ssh.bastion, ssh] if ssh.bastion else [ssh]
    async with AsyncExitStack() as stack:
        connection: Any = None
        for login in hops:
            connection = await _log_in(
                login,
                resolve_path,
                known_hosts=known_hosts,
                tunnel=connection,
                connect_timeout=parse_duration_seconds(ssh.timeout),
            )
            stack.callback(connection.close)
        try:
            yield connection
        except asyncssh.Error as error:
            raise KubedagError(f"{ssh.host}: {error.reason}.") from None


def _load_known_hosts(ssh: Ssh, resolve_path: Callable[[str], Path]) -> asyncssh.SSHKnownHosts:
    path = resolve_path(ssh.known_host_file)
    text = ssh.known_hosts
    if not text and path.exists():
        text = read_text(path, _MAX_FILE_BYTES)
    try:
        return asyncssh.import_known_hosts(text)
    except ValueError as error:
        raise KubedagError(f"The known hosts cannot be read: {error}.") from None


async def _log_in(login: Login, resolve_path: Callable[[str], Path], **connect_options: Any) -> Any:
    if not (login.host and login.user and login.port.isdecimal()):
        raise KubedagError(
            "SSH needs a host, a user and a numeric port, in `with` or in the DAG's `ssh`."
        )
    address = f"{login.host}:{login.port}"
    try:
        return await asyncssh.connect(
            login.host,
            int(login.port),
            username=login.user,
            password=login.password or None,
            client_keys=_load_client_keys(login, resolve_path) or None,
            agent_path=None,
            config=None,
            gss_host=None,
            keepalive_interval=30,
            **connect_options,
        )
    except asyncssh.HostKeyNotVerifiable:
        raise KubedagError(
            f"The host key of {address} is not known, or has changed. Check it, and give what "
            f"`ssh-keyscan -p {login.port} {login.host}` prints in known_hosts or known_host_file."
        ) from None
    except asyncssh.PermissionDenied:
        raise KubedagError(f"{address} refused the login of {login.user}.") from None
    except (asyncssh.Error, OSError, OverflowError) as error:
        cause = "it timed out" if isinstance(error, TimeoutError) else error
        raise KubedagError(f"{address} cannot be reached over SSH: {cause}.") from None


def _load_client_keys(login: Login, resolve_path: Callable[[str], Path]) -> list[asyncssh.SSHKey]:
    """Return the login's own key or, if it has no password either, the usable default keys."""

    def load_key(text_or_path: str) -> asyncssh.SSHKey:
        if "PRIVATE KEY" in text_or_path:
            text = text_or_path
        else:
            text = read_text(resolve_path(text_or_path), _MAX_FILE_BYTES)
        return asyncssh.import_private_key(text, login.passphrase or None)

    if login.key:
        try:
            return [load_key(login.key)]
        except ValueError as error:
            raise KubedagError(f"The SSH key cannot be used: {error}.") from None
    if login.password:
        return []
    keys = []
    for path in _DEFAULT_KEY_FILES:
        with suppress(KubedagError, ValueError):
            keys.append(load_key(path))
    return keys


def _cd_command(directory: str) -> str:
    """Return the shell code that enters a directory on the host, where `~` is the remote home."""
    if not directory:
        return ""
    if directory == "~" or directory.startswith("~/"):
        target = '"$HOME"' + shlex.quote(directory.removeprefix("~"))
    else:
        target = shlex.quote(os.path.join(".", directory))
    return f"cd {target} || exit 1"


def _build_script(
    argv: Sequence[str], variables: Mapping[str, str], directory: str, options: ProcessOptions
) -> str:
    signal_name = signal.Signals(options.stop_signal).name.removeprefix("SIG")
    program = '"$kubedag_shell"' if argv[0] == LOGIN_SHELL else shlex.quote(argv[0])
    exports = [f"export {name}={shlex.quote(value)};" for name, value in variables.items()]
    return _REMOTE_SCRIPT.format(
        enter=_cd_command(directory),
        signal=signal_name,
        trapped="TERM" if signal_name == "KILL" else signal_name,
        grace=int(options.grace),
        exports="".join(exports),
        command=f"{program} {shlex.join(argv[1:])}",
    )


async def run_remotely(
    connection: asyncssh.SSHClientConnection,
    argv: Sequence[str],
    variables: Mapping[str, str],
    directory: str,
    options: ProcessOptions,
) -> int:
    """Run a command on the host, and return its exit code.

    The script goes in through stdin, so no value shows in the host's list of processes.
    """
    script = _build_script(argv, variables, directory, options)
    async with connection.create_process("sh", encoding=None) as process:
        process.stdin.write(script.encode(errors="surrogateescape"))
        output = asyncio.gather(
            _forward_output(process.stdout, options.stdout),
            _forward_output(process.stderr, options.stderr),
            process.wait_closed(),
        )
        try:
            await asyncio.shield(output)
        except asyncio.CancelledError:
            # The end of stdin makes the script's watcher stop the command.
            with suppress(OSError):
                process.stdin.write_eof()
            await asyncio.wait([output], timeout=options.grace + 1)
            output.cancel()
            raise
    if process.returncode is None:
        raise StepFailed("The connection was lost while the command ran.", 255)
    return to_exit_code(process.returncode)


async def _forward_output(reader: asyncssh.SSHReader[bytes], sink: Sink) -> None:
    while chunk := await reader.read(256 * 1024):
        sink(chunk)
