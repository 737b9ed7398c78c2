"""The runner as the entrypoint of a run's pod."""
