"""The audit log as the server writes and expires it."""
