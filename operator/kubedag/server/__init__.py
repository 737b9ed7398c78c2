"""The server: the REST API, and the only door to the run store."""
