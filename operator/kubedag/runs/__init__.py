"""Decides what happens to a DAGRun. No I/O."""
