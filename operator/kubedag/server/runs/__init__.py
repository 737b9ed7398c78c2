"""Runs as the server creates, archives, finds and shows them."""
