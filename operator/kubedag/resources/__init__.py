"""The three kinds of `kubedag.dev/v1alpha1`, as models. No I/O but `conversion`."""
