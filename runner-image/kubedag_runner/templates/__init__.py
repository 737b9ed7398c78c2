"""Go templates. They run in a process of their own, under limits."""
