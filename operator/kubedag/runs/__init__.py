"""Decides what happens to a DAGRun, and builds the objects that it needs. It does no I/O."""
