"""Detects cross-site request forgery, for both the server and the proxy of `kubedag ui`."""

from collections.abc import Mapping

CSRF_HEADER = "X-Kubedag-Page"
"""No other site can make a browser send this header, so it proves that the UI sent a request."""
CROSS_SITE_MESSAGE = "A request with the sign-in cookie must come from kubedag's own pages."


def is_cross_site(method: str, headers: Mapping[str, str]) -> bool:
    """Return whether a browser's request may have come from another site.

    A link, such as a download's, cannot set a header. So a GET does not need the UI's header.
    """
    is_from_other_site = headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin")
    lacks_required_header = method != "GET" and CSRF_HEADER not in headers
    return is_from_other_site or lacks_required_header
