from tests.envtest.server import server  # noqa: F401
