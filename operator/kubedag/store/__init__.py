"""The run store: history, logs and artifacts, on a volume or in a bucket. See docs/storage.md."""
