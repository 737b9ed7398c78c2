"""The machine under a run: processes, files and shells."""
