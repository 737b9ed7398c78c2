"""The workflow format: its model, its old spellings and its rules. No I/O."""
