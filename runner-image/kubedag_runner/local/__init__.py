"""Runs a workflow on this machine, and keeps its history."""
