"""Reads a Dagu installation, and says what it becomes. Nothing here writes to it."""
