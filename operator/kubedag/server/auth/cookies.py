"""Keeps a browser's token in cookies that no script can read."""

from collections.abc import Mapping

from fastapi import Request, Response

from kubedag.resources.csrf import CROSS_SITE_MESSAGE, is_cross_site
from kubedag.server.http.errors import HttpError

_CHARS_PER_COOKIE = 3800
"""A cookie holds 4 KiB, and a token with many groups is longer. So a token is split."""
_COOKIE_NAMES = [f"kubedag-{number}" for number in range(4)]


def credential_headers(request: Request) -> Mapping[str, str]:
    """Return the headers to authenticate: the request's own, or else its cookies as a token."""
    token = "".join(request.cookies.get(name, "") for name in _COOKIE_NAMES)
    if not token or "Authorization" in request.headers:
        return request.headers
    if is_cross_site(request.method, request.headers):
        raise HttpError(403, CROSS_SITE_MESSAGE)
    return {"Authorization": f"Bearer {token}"}


def set_token_cookies(request: Request, response: Response, token: str) -> None:
    """Store a token in the browser. An empty token deletes the cookies."""
    if len(token) > _CHARS_PER_COOKIE * len(_COOKIE_NAMES):
        raise HttpError(400, "The token is too long for a browser to keep. Use `kubedag ui`.")
    is_https = "https" in (request.url.scheme, request.headers.get("X-Forwarded-Proto"))
    for number, name in enumerate(_COOKIE_NAMES):
        start = number * _CHARS_PER_COOKIE
        part = token[start : start + _CHARS_PER_COOKIE]
        response.set_cookie(
            name,
            part,
            max_age=None if part else 0,
            path="/api",
            secure=is_https,
            httponly=True,
            samesite="strict",
        )
