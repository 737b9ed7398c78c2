"""The operator: it reads the cluster, asks the pure packages what to do, and does it."""
