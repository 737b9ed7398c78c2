"""Routes that serve the web UI's files."""

import gzip
import mimetypes
from functools import cache
from pathlib import Path
from typing import NamedTuple

from fastapi import Response

from kubedag.server.http.errors import HttpError
from kubedag.server.routing.registry import Access, Call, Routes

route = Routes("pages", "")

UI_FOLDER = Path("/opt/kubedag/ui")
_SECURITY_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "font-src 'self'; connect-src 'self'; base-uri 'none'; form-action 'none'; "
        "frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Opener-Policy": "same-origin",
}


class _StaticFile(NamedTuple):
    content: bytes
    gzipped: bytes


@route("GET", "/assets/{page}", Access.ANYONE, include_in_schema=False)
async def get_asset(call: Call) -> Response:
    """Serve a script, a style or a font. Its name holds its digest, so it is cached for ever."""
    headers = {"Cache-Control": "max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    return _send_file(call, call.path_param("page"), headers)


@route("GET", "/all/{page:path}", Access.ANYONE, include_in_schema=False)
@route("GET", "/ns/{page:path}", Access.ANYONE, include_in_schema=False)
@route("GET", "/namespaces/{page:path}", Access.ANYONE, include_in_schema=False)
@route("GET", "/namespaces", Access.ANYONE, include_in_schema=False)
@route("GET", "/", Access.ANYONE, include_in_schema=False)
async def get_page(call: Call) -> Response:
    """Serve the UI's one page. Its script decides from the address what to show."""
    return _send_file(call, "index.html", {})


def _send_file(call: Call, name: str, headers: dict[str, str]) -> Response:
    file = _load_files(UI_FOLDER).get(name)
    if not file:
        raise HttpError(
            404, "The web UI has no such file. If kubedag was upgraded, reload the page."
        )
    headers = headers | _SECURITY_HEADERS
    content = file.content
    accepts_gzip = "gzip" in call.request.headers.get("Accept-Encoding", "")
    if accepts_gzip and "html" not in name:
        headers["Content-Encoding"] = "gzip"
        content = file.gzipped
    media_type, _ = mimetypes.guess_type(name)
    return Response(content, headers=headers, media_type=media_type)


@cache
def _load_files(folder: Path) -> dict[str, _StaticFile]:
    files = {}
    for path in folder.glob("*"):
        content = path.read_bytes()
        files[path.name] = _StaticFile(content, gzip.compress(content, compresslevel=6))
    return files
