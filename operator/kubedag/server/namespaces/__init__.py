"""Namespaces as the server validates, updates and cleans up after them."""
