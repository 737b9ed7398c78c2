"""Keeps a namespace's DAGs in step with a folder of a Git repository."""
