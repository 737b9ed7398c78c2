"""Action packages and tools: what a run fetches from elsewhere, and keeps in a cache."""
