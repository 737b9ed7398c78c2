"""Runs a plan: its graph, its steps, its handlers and its sub-DAGs."""
