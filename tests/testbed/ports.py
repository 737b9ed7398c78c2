"""Hands out loopback ports that nothing else takes before the test listens on them.

A port from `bind(0)` is not safe: once it is released, the kernel can give it to any outgoing
connection, or to another pytest worker. So these ports lie below the kernel's ephemeral range,
and each process draws from blocks that it has reserved for itself.
"""

import socket

_FIRST_PORT = 11000
_FIRST_NODE_PORT = 30000
"""NodePorts begin here, and the ephemeral range at 32768 or above."""
_BLOCK_SIZE = 50

_reservations = []
"""A socket on the first port of each block, which keeps the block until the process ends."""
_unused_ports = []


def free_port():
    """Return a port that nothing listens on, and that no call here or elsewhere returns again."""
    while True:
        if not _unused_ports:
            _reserve_block()
        port = _unused_ports.pop()
        probe = _bind(port)
        if probe:
            probe.close()
            return port


def _reserve_block():
    for first in range(_FIRST_PORT, _FIRST_NODE_PORT, _BLOCK_SIZE):
        reservation = _bind(first)
        if reservation:
            _reservations.append(reservation)
            _unused_ports.extend(range(first + 1, first + _BLOCK_SIZE))
            return
    raise RuntimeError(f"No port between {_FIRST_PORT} and {_FIRST_NODE_PORT} is left")


def _bind(port):
    """Return a socket that is bound to the port, or None if the port is in use."""
    bound = socket.socket()
    try:
        bound.bind(("127.0.0.1", port))
    except OSError:
        bound.close()
        return None
    return bound
