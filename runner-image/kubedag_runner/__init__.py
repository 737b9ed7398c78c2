"""Runs one workflow, in a pod or on a laptop. It knows nothing of the control plane."""

__version__ = "0.1.0"
