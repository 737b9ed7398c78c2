"""The runner image's entrypoint."""

from kubedag_runner.system.startup import spare_the_collector


def launch() -> int:
    spare_the_collector()
    from kubedag_runner.pod.main import main

    return main()
