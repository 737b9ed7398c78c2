"""Fetches and caches what a run takes from elsewhere: action packages and tools."""
