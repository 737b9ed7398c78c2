"""The runner image's entrypoint."""

from kubedag_runner.system.startup import defer_garbage_collection


def launch() -> int:
    """Tune the garbage collector before anything else is imported, then run `main`."""
    defer_garbage_collection()
    from kubedag_runner.pod.main import main

    return main()
