import pytest


@pytest.fixture
def hub(git, project, monkeypatch):
    """The Git server, as the mirror of GitHub."""
    monkeypatch.setenv("KUBEDAG_GITHUB_MIRROR", git.url)
    return git
