"""The routes that a run's pod calls. They are not part of the REST API."""
