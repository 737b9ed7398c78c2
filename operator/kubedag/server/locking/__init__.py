"""Locks that hold across the replicas of the server."""
