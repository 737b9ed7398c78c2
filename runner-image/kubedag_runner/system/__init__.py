"""Wraps the machine under a run: processes, shells, files, archives, Git, SSH and mail."""
