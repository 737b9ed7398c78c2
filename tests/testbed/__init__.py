"""A real one-node cluster for tests, built without Docker or an image registry."""
