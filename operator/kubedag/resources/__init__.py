"""Defines the kinds of `kubedag.dev/v1alpha1` as models, and their forms as CRDs and YAML.

Nothing here does I/O, except for the conversion of Dagu files and the CRD generator.

A model's class name and docstring are published in the CRDs, by `kubedag schema` or in the OpenAPI
document. So a model is described in a comment above it, unless the text is meant for users.
"""
