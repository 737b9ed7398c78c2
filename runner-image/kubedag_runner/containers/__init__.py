"""Puts containers behind one interface. Docker is one back end, and the run's pod is the other."""
