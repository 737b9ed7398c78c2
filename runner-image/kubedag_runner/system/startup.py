"""Every run pays for Python's start and its end."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def defer_garbage_collection() -> None:
    """Imports make many objects and no garbage, and at the exit nothing is worth collecting.
    Together that is a fifth of a short run."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
