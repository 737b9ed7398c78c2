"""Gives the pod's user a passwd entry if the image has none. Without one, ssh refuses to start."""

import os
import pwd
from contextlib import suppress
from pathlib import Path

_EXTRA_USERS = Path("/var/lib/extrausers/passwd")
"""In kubedag's images this is a link to a writable volume. It counts for IDs from 500 on."""


def ensure_passwd_entry(home: str) -> None:
    user_id = os.getuid()
    try:
        pwd.getpwuid(user_id)
    except KeyError:
        with suppress(OSError):
            _EXTRA_USERS.write_text(f"user{user_id}:x:{user_id}:{user_id}::{home}:/bin/bash\n")
