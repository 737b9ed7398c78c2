"""Git sync as a background service of the server."""
