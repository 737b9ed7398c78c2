"""Renders Go templates in a separate process, under limits of CPU time and memory."""
