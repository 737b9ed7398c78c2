"""Implements the `kubedag` command.

`grammar` declares the commands, and `main` calls the function that implements the chosen one. Each
command's module is imported only when it runs, so a local run loads no Kubernetes client.
"""
