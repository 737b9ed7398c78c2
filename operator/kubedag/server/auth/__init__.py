"""Authentication and authorization of callers and of runs' pods."""
