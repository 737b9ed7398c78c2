"""Decides what a namespace has and what it allows. No I/O."""
