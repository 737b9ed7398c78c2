"""The server: the REST API, and the only process that reads and writes the run store."""
