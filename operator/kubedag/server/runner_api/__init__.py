"""The server's side of `kubedag_runner.protocol`. These routes are not part of the REST API."""
