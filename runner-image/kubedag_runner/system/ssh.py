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
from kubedag_runner.system.processes import ProcessOptions, Sink
from kubedag_runner.workflow.fields import seconds_in
from kubedag_runner.workflow.servers import Login, Ssh

# It names an old kind of key, and the library behind it says so at length.
with warnings.catch_warnings(action="ignore"):
    import asyncssh

SFTPError = asyncssh.SFTPError
LOGIN_SHELL = "sh"
_MAX_FILE = 16 * 1024 * 1024
_USUAL_KEYS = ("~/.ssh/id_ed25519", "~/.ssh/id_ecdsa", "~/.ssh/id_rsa")

# sshd does not signal a command whose client has gone, and ignores requests to do so for root. So a
# watcher reads the session's input, and signals the process group when that ends.
_SCRIPT = """{{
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
async def connected(
    ssh: Ssh, locate: Callable[[str], Path]
) -> AsyncIterator[asyncssh.SSHClientConnection]:
    hosts: Any = None
    if ssh.strict_host_key:
        file = locate(ssh.known_host_file)
        text = ssh.known_hosts or (read_text(file, _MAX_FILE) if file.exists() else "")
        try:
            hosts = asyncssh.import_known_hosts(text)
        except ValueError as error:
            raise KubedagError(f"The known hosts cannot be read: {error}.") from None
    async with AsyncExitStack() as stack:
        connection: Any = None
        for login in filter(None, (ssh.bastion, ssh)):
            options = {
                "known_hosts": hosts,
                "tunnel": connection,
                "connect_timeout": seconds_in(ssh.timeout),
            }
            connection = await _log_in(login, locate, options)
            stack.callback(connection.close)
        try:
            yield connection
        except asyncssh.Error as error:
            raise KubedagError(f"{ssh.host}: {error.reason}.") from None


async def _log_in(login: Login, locate: Callable[[str], Path], options: dict[str, Any]) -> Any:
    if not (login.host and login.user and login.port.isdecimal()):
        raise KubedagError(
            "SSH needs a host, a user and a numeric port, in `with` or in the DAG's `ssh`."
        )
    place = f"{login.host}:{login.port}"
    try:
        return await asyncssh.connect(
            login.host,
            int(login.port),
            username=login.user,
            password=login.password or None,
            client_keys=_keys(login, locate) or None,
            agent_path=None,
            config=None,
            gss_host=None,
            keepalive_interval=30,
            **options,
        )
    except asyncssh.HostKeyNotVerifiable:
        raise KubedagError(
            f"The host key of {place} is not known, or has changed. Check it, and give what "
            f"`ssh-keyscan -p {login.port} {login.host}` prints in known_hosts or known_host_file."
        ) from None
    except asyncssh.PermissionDenied:
        raise KubedagError(f"{place} refused the login of {login.user}.") from None
    except (asyncssh.Error, OSError, OverflowError) as error:
        cause = "it timed out" if isinstance(error, TimeoutError) else error
        raise KubedagError(f"{place} cannot be reached over SSH: {cause}.") from None


def _keys(login: Login, locate: Callable[[str], Path]) -> list[asyncssh.SSHKey]:
    def imported(key: str) -> asyncssh.SSHKey:
        text = key if "PRIVATE KEY" in key else read_text(locate(key), _MAX_FILE)
        return asyncssh.import_private_key(text, login.passphrase or None)

    if login.key:
        try:
            return [imported(login.key)]
        except ValueError as error:
            raise KubedagError(f"The SSH key cannot be used: {error}.") from None
    keys = []
    for name in () if login.password else _USUAL_KEYS:
        with suppress(KubedagError, ValueError):
            keys.append(imported(name))
    return keys


def _enter(directory: str) -> str:
    if not directory:
        return ""
    home, rest = ('"$HOME"', directory[1:]) if f"{directory}/".startswith("~/") else ("", directory)
    return f"cd {home}{shlex.quote(rest if home else os.path.join('.', rest))} || exit 1"


async def run_remotely(
    connection: asyncssh.SSHClientConnection,
    argv: Sequence[str],
    variables: Mapping[str, str],
    directory: str,
    launch: ProcessOptions,
) -> int:
    """The script goes in through stdin, so no value shows in the host's list of processes."""
    name = signal.Signals(launch.stop_signal).name.removeprefix("SIG")
    program = '"$kubedag_shell"' if argv[0] == LOGIN_SHELL else shlex.quote(argv[0])
    script = _SCRIPT.format(
        enter=_enter(directory),
        signal=name,
        trapped="TERM" if name == "KILL" else name,
        grace=int(launch.grace),
        exports="".join(f"export {key}={shlex.quote(value)};" for key, value in variables.items()),
        command=f"{program} {shlex.join(argv[1:])}",
    )
    async with connection.create_process("sh", encoding=None) as process:
        process.stdin.write(script.encode(errors="surrogateescape"))
        output = asyncio.gather(
            _copy(process.stdout, launch.stdout),
            _copy(process.stderr, launch.stderr),
            process.wait_closed(),
        )
        try:
            await asyncio.shield(output)
        except asyncio.CancelledError:
            with suppress(OSError):
                process.stdin.write_eof()
            await asyncio.wait([output], timeout=launch.grace + 1)
            output.cancel()
            raise
    if process.returncode is None:
        raise StepFailed("The connection was lost while the command ran.", 255)
    return process.returncode if process.returncode >= 0 else 128 - process.returncode


async def _copy(reader: asyncssh.SSHReader[bytes], sink: Sink) -> None:
    while data := await reader.read(256 * 1024):
        sink(data)
