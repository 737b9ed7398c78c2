"""Defines what a run leaves behind: its record, its logs, and the folders that hold them."""
