"""From a file or a resource to a checked definition. Loading runs nothing and fetches nothing."""
