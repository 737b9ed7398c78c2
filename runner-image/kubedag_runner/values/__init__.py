"""Turns a field's text into its value: references, shell quoting and masking. It does no I/O."""
