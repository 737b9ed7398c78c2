"""Turns the text of a field into its value: references, shell quoting and masking. No I/O."""
