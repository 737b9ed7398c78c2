"""`kubedag ui`, with a stand-in for the server and for the browser."""

import argparse
import asyncio
import webbrowser

from kubedag.cli.ui import ui


class SignedInClient:
    async def request(self, _method, _path):
        return {"user": "alice"}


async def test_a_browser_that_cannot_be_opened_is_reported_and_the_proxy_stays_up(
    tmp_path, monkeypatch, capsys
):
    def fail_to_open(_url):
        raise webbrowser.Error("no display")

    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(webbrowser, "open", fail_to_open)
    arguments = argparse.Namespace(namespace=None, port=0, no_browser=False)
    command = asyncio.create_task(ui(arguments, SignedInClient()))

    stderr = ""
    async with asyncio.timeout(60):
        while not stderr and not command.done():
            await asyncio.sleep(0.01)
            stderr = capsys.readouterr().err
    assert stderr == "warning: the browser could not be opened: no display\n"
    assert not command.done()
    command.cancel()
    await asyncio.wait([command])
