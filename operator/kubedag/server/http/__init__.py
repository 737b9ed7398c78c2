"""What all routes share: errors, pagination, path parameters and streamed responses."""
