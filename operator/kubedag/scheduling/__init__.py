"""Decides when runs start and how long they are kept. No I/O."""
