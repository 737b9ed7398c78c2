"""The runner as the entrypoint of a run's pod. Start reading at `runner.PodRunner.run`."""
