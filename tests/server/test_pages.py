"""Serving the web UI's files."""

import pytest

from kubedag.server.routes import pages


@pytest.fixture(autouse=True)
def _built_ui(tmp_path, monkeypatch):
    folder = tmp_path / "ui"
    folder.mkdir()
    (folder / "index.html").write_text("<html>")
    (folder / "main-1a2b.js").write_text("start()")
    monkeypatch.setattr(pages, "UI_FOLDER", folder)


async def test_every_address_of_the_ui_gets_its_one_page_under_a_strict_policy(server):
    for path in ("/", "/namespaces", "/namespaces/a", "/ns/a/dags/etl", "/all/runs"):
        page = await server.send("GET", path, root="")
        assert page.text == "<html>"
        assert page.headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert page.headers["Cache-Control"] == "no-store"


async def test_an_asset_is_cached_for_ever_and_compressed_on_request(server):
    for accepted, encoding in (("gzip", "gzip"), ("identity", None)):
        headers = {"Accept-Encoding": accepted}
        asset = await server.send("GET", "/assets/main-1a2b.js", root="", headers=headers)
        assert asset.text == "start()"
        assert asset.headers.get("Content-Encoding") == encoding
        assert "immutable" in asset.headers["Cache-Control"]
    assert "reload the page" in await server.refusal("GET", "/assets/old.js", None, 404, root="")
