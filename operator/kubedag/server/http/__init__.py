"""What all routes share: routing that denies by default, and error responses."""
