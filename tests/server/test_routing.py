import pytest

from kubedag.server.app import create_app, document


def test_a_route_without_a_permission_cannot_be_registered():
    with pytest.raises(TypeError, match="declares no permission"):

        @create_app().get("/api/v1/forgotten")
        async def forgotten():
            return {}


def test_each_route_of_a_namespace_stands_for_default_too():
    paths = document(create_app())["paths"]
    prefix = "/api/v1/namespaces/{ns}"
    scoped = [
        path
        for path in paths
        if path.startswith((f"{prefix}/dag", f"{prefix}/queues", f"{prefix}/webhooks"))
    ]
    assert len(scoped) > 30
    for path in scoped:
        assert paths[path].keys() == paths[path.replace(prefix, "/api/v1")].keys()
