"""Runs as the server creates, archives, expires and shows them."""
