import pytest


@pytest.fixture
def hub(git, project, monkeypatch):
    """Return the test's Git server, configured as the mirror of GitHub."""
    monkeypatch.setenv("KUBEDAG_GITHUB_MIRROR", git.url)
    return git
