"""The runner image's entrypoint."""

from kubedag_runner.system.startup import defer_garbage_collection


def launch() -> int:
    defer_garbage_collection()
    from kubedag_runner.pod.main import main

    return main()
