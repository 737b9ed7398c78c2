"""Reads a Dagu installation, and converts what it holds. Nothing here writes to it."""
