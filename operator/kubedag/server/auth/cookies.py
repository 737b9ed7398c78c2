"""A browser keeps its token in a cookie that no script can read."""

from collections.abc import Mapping

from fastapi import Request, Response

from kubedag.resources.pages import CROSS_SITE, is_cross_site
from kubedag.server.http.errors import HttpError

_PART = 3800
"""A cookie holds 4 KiB, and a token with many groups is longer."""
_NAMES = [f"kubedag-{number}" for number in range(4)]


def credentials_in(request: Request) -> Mapping[str, str]:
    token = "".join(request.cookies.get(name, "") for name in _NAMES)
    if not token or "Authorization" in request.headers:
        return request.headers
    if is_cross_site(request.method, request.headers):
        raise HttpError(403, CROSS_SITE)
    return {"Authorization": f"Bearer {token}"}


def remember(request: Request, response: Response, token: str) -> None:
    """Without a token, it forgets."""
    if len(token) > _PART * len(_NAMES):
        raise HttpError(400, "The token is too long for a browser to keep. Use `kubedag ui`.")
    is_secure = "https" in (request.url.scheme, request.headers.get("X-Forwarded-Proto"))
    for number, name in enumerate(_NAMES):
        part = token[number * _PART : (number + 1) * _PART]
        age = None if part else 0
        response.set_cookie(
            name, part, age, path="/api", secure=is_secure, httponly=True, samesite="strict"
        )
