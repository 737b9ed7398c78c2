"""The Kubernetes client, and the informer, work queue and Lease that are built on it."""
