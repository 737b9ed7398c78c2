"""Defines the workflow format: its models, its legacy spellings and its rules. It does no I/O.

A model's class name and docstring are published by `kubedag schema` and in the CRDs. So a model is
described in a comment above it, unless the text is meant for the authors of workflows.
"""
