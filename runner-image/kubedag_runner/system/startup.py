"""Shortens Python's start-up and exit, which every run pays for."""

import atexit
import gc

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def defer_garbage_collection() -> None:
    """Collect garbage rarely, and not at all at exit.

    Imports make many objects and no garbage, and at exit nothing is worth collecting. Together
    those collections take a fifth of a short run.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
