"""What the web UI and its two doors, the server and `kubedag ui`, agree on."""

from collections.abc import Mapping

PAGE_HEADER = "X-Kubedag-Page"
"""No other site can make a browser send this, so it shows that a request is the UI's own."""
CROSS_SITE = "A request with the sign-in cookie must come from kubedag's own pages."


def is_cross_site(method: str, headers: Mapping[str, str]) -> bool:
    """A link, as for a download, has no header of its own and may only read."""
    is_foreign = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    return is_foreign or (method != "GET" and PAGE_HEADER not in headers)
