"""The web UI's files, and a browser's sign-in."""

import gzip
import mimetypes
from functools import cache
from pathlib import Path

from fastapi import Response

from kubedag.resources.base import ApiModel
from kubedag.server.auth.authorizer import bearer
from kubedag.server.auth.cookies import credentials_in, remember
from kubedag.server.http.errors import HttpError
from kubedag.server.http.routing import API, Access, Call, Routes, unaudited
from kubedag.tenancy.permissions import Permission

route, files = Routes("signing in", f"{API}/session"), Routes("pages", "")

_BUILT = Path("/opt/kubedag/ui")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "font-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Opener-Policy": "same-origin",
}


class Caller(ApiModel):
    user: str
    may_create_namespaces: bool


@route("GET", "", Access.ANY_USER)
async def get_caller(call: Call) -> Caller:
    return Caller(
        user=call.user.username,
        may_create_namespaces=await call.allows(Permission.CREATE_NAMESPACES),
    )


@route("POST", "", Access.ANY_USER, status_code=204)
@unaudited
async def sign_in(call: Call, response: Response) -> None:
    """Puts the request's token in a cookie."""
    remember(call.request, response, bearer(credentials_in(call.request)))


@route("DELETE", "", Access.ANY_USER, status_code=204)
@unaudited
async def sign_out(call: Call, response: Response) -> None:
    remember(call.request, response, "")


@cache
def _contents() -> dict[str, tuple[bytes, bytes]]:
    """Each file as it is, and compressed."""
    return {p.name: (data := p.read_bytes(), gzip.compress(data, 6)) for p in _BUILT.glob("*")}


def _file(call: Call, name: str, headers: dict[str, str]) -> Response:
    if name not in _contents():
        raise HttpError(
            404, "The web UI has no such file. If kubedag was upgraded, reload the page."
        )
    is_packed = "gzip" in call.request.headers.get("Accept-Encoding", "") and "html" not in name
    headers = headers | _HEADERS | ({"Content-Encoding": "gzip"} if is_packed else {})
    return Response(
        _contents()[name][is_packed], headers=headers, media_type=mimetypes.guess_type(name)[0]
    )


@files("GET", "/assets/{page}", Access.ANYONE, include_in_schema=False)
async def get_asset(call: Call) -> Response:
    """Its name holds its digest."""
    return _file(
        call,
        call.path("page"),
        {"Cache-Control": "max-age=31536000, immutable", "Vary": "Accept-Encoding"},
    )


async def get_page(call: Call) -> Response:
    return _file(call, "index.html", {})


for path in ("/", "/namespaces", "/namespaces/{page:path}", "/ns/{page:path}", "/all/{page:path}"):
    files("GET", path, Access.ANYONE, include_in_schema=False)(get_page)
