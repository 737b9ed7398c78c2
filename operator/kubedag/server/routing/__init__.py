"""What stands between a request and its route: the checks, the caller and what the path names."""
