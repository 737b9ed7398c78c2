"""Loads a file or a resource into a validated definition. It runs nothing and fetches nothing."""
