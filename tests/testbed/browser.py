"""Debian's Chromium, driven by Playwright."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.testbed.machine import ROOT, install

_AXE = ROOT / "operator/ui/node_modules/axe-core/axe.min.js"


@contextmanager
def chromium():
    install({"chromium": "chromium"})
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright:
        only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--no-proxy-server", only_loopback]
        )


def new_page(browser, address, **options):
    """Its `faults` gathers script errors, breaches of the policy, and requests to other hosts."""
    page = browser.new_context(
        base_url=address, **{"viewport": {"width": 1360, "height": 900}} | options
    ).new_page()
    page.faults = []
    page.set_default_timeout(60_000)
    page.on("pageerror", lambda error: page.faults.append(str(error)))
    page.on(
        "console",
        lambda m: (
            m.type == "error"
            and "Failed to load resource" not in m.text
            and page.faults.append(m.text)
        ),
    )
    page.on(
        "request",
        lambda r: r.url.startswith((address, "file:", "data:")) or page.faults.append(r.url),
    )
    return page


def sign_in(page, token):
    page.get_by_label("Kubernetes token").fill(token)
    page.keyboard.press("Enter")
    expect(page.get_by_label("Kubernetes token")).to_have_count(0)


def check_accessibility(page):
    """By axe, in light and in dark."""
    expect(page.get_by_label("Loading")).to_have_count(0)
    if not page.evaluate("'axe' in window"):
        page.evaluate(_AXE.read_text())
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme, reduced_motion="reduce")
        found = page.evaluate(
            "axe.run({preload: false, resultTypes: ['violations']}).then((r) => r.violations)"
        )
        serious = [
            (v["id"], n["html"], n["failureSummary"])
            for v in found
            if v["impact"] in ("serious", "critical")
            for n in v["nodes"]
        ]
        assert not serious, (page.url, scheme, serious[:3])
