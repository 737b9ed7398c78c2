"""Implements `http.request`, and the HTTP client that `wait.http` shares with it."""

import json
import re
import string
from collections.abc import AsyncIterator, Mapping
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import quote, urlencode, urlsplit, urlunsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.system.files import refuse_named_pipe, replace_file
from kubedag_runner.system.network import proxy_for
from kubedag_runner.values.text import MISSING, as_text, parse_json, to_bytes
from kubedag_runner.workflow.fields import Text, require_pattern

if TYPE_CHECKING:
    from aiohttp import ClientHandlerType, ClientRequest, ClientResponse
    from yarl import URL

_MAX_JSON_BYTES = 16 * 1024 * 1024
_CONNECT_TIMEOUT_SECONDS = 30
_MAX_HEADER_BYTES = 1024 * 1024
_MAX_HEADERS = 1000


def _check_header_value(value: str) -> str:
    """Refuse a value that could inject another header.

    It is stripped first: a secret from a file often ends in a line break, and that is harmless.
    """
    value = value.strip()
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise ValueError("a header's value cannot hold a line break or a control character")
    return value


Url = Annotated[str, AfterValidator(require_pattern(r"(?i)https?://[^\x00-\x1f]+", "a URL"))]
Method = Annotated[str, AfterValidator(require_pattern("[A-Za-z]+", "a method"))]
HeaderName = Annotated[
    str, AfterValidator(require_pattern(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+", "a header's name"))
]
Headers = dict[HeaderName, Annotated[Text, AfterValidator(_check_header_value)]]
Body = Annotated[str, BeforeValidator(as_text)]


def _host_of(url: str) -> str:
    """Return a URL's host and port, for a message. Its login, path or query may hold a secret."""
    authority = re.split("[/?#]", url.partition("://")[2])[0]
    return authority.rpartition("@")[2]


def _as_written(url: str, query: dict[str, str]) -> "URL":
    """Parse a URL and keep its escapes, since a signature may cover them, and add `query` to it."""
    from yarl import URL

    parts = urlsplit(url.strip())
    queries = [
        _escape_unsafe(parts.query),
        urlencode(sorted(query.items()), errors="surrogateescape"),
    ]
    # Only the host and the login are normalized.
    origin = URL(f"{parts.scheme}://{parts.netloc}")
    target = urlunsplit(("", "", "", "&".join(filter(None, queries)), ""))
    return URL(f"{origin}{_escape_unsafe(parts.path)}{target}", encoded=True)


def _escape_unsafe(text: str) -> str:
    """Escape only what a request line cannot hold, such as spaces and a `%` that starts nothing."""
    escaped = quote(to_bytes(text), safe=string.punctuation)
    return re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", escaped)


@asynccontextmanager
async def send_request(
    method: str,
    url: str,
    timeout_seconds: float,
    network: Mapping[str, str],
    *,
    query: dict[str, str] | None = None,
    verifies_tls: bool = True,
    **options: Any,
) -> AsyncIterator["ClientResponse"]:
    """Send a request and yield the response. A network failure is raised as a KubedagError."""
    import aiohttp
    from yarl import URL

    from kubedag_runner.system.tls import tls_for

    async def choose_proxy(request: "ClientRequest", send: "ClientHandlerType") -> "ClientResponse":
        """Choose for each request, since a redirect can lead to a host that needs another way."""
        target = request.url
        proxy = proxy_for(target.scheme, target.host or "", target.port, network)
        request.update_proxy(URL(proxy) if proxy else None, None, None)
        return await send(request)

    timeout = aiohttp.ClientTimeout(
        total=timeout_seconds or None, sock_connect=_CONNECT_TIMEOUT_SECONDS
    )
    try:
        async with (
            aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=tls_for(network) if verifies_tls else False),
                timeout=timeout,
                middlewares=[choose_proxy],
                requote_redirect_url=False,
                max_line_size=_MAX_HEADER_BYTES,
                max_field_size=_MAX_HEADER_BYTES,
                max_headers=_MAX_HEADERS,
            ) as session,
            session.request(method.upper(), _as_written(url, query or {}), **options) as response,
        ):
            yield response
    except TimeoutError:
        raise KubedagError(f"{_host_of(url)} did not answer in time.") from None
    except (aiohttp.ClientError, ValueError) as error:
        cause = str(error)
        if isinstance(error, aiohttp.ClientResponseError):
            # Its full text has the URL.
            cause = error.message or type(error).__name__
        raise KubedagError(f"The request to {_host_of(url)} failed: {cause}") from None


class Request(Action):
    """Sends an HTTP request, and prints the response or saves its body."""

    url: Url = Field(description="Where to send it.")
    method: Method = Field("GET", description="Such as POST.")
    headers: Headers = Field({}, description="By name.")
    query: dict[str, Text] = Field({}, description="Added to the URL, with any escapes.")
    body: Body = Field("", description="Text. A mapping is sent as JSON, with its values escaped.")
    form: dict[str, Text] = Field({}, description="Text fields of a multipart body.")
    files: dict[str, str] = Field({}, description="Its files, as paths by field.")
    timeout: float = Field(0, ge=0, description="Seconds for the whole exchange. 0 is no limit.")
    silent: bool = Field(False, description="Prints only the body after a success.")
    debug: bool = Field(False, description="Prints the request and the answer's head to stderr.")
    format: Literal["", "json"] = Field(
        "", description="`json` prints status, headers and body as one object."
    )
    as_json: bool = Field(False, alias="json", description="The same as `format: json`.")
    output: str = Field("", description="A file for the body, which is replaced after a success.")
    skip_tls_verify: bool = Field(False, description="Accepts any certificate.")

    @model_validator(mode="before")
    @classmethod
    def _add_content_type(cls, inputs: Any) -> Any:
        """Label a body that has no type: as JSON if it is a mapping or a list, else as text."""
        headers = inputs.get("headers", {})
        body = inputs.get("body", "")
        if body == "" or not isinstance(headers, dict):
            return inputs
        if any(name.lower() == "content-type" for name in headers):
            return inputs
        is_json = isinstance(body, dict | list)
        content_type = "application/json" if is_json else "text/plain; charset=utf-8"
        return inputs | {"headers": headers | {"Content-Type": content_type}}

    @model_validator(mode="after")
    def _check_one_body(self) -> Self:
        if self.body and self._is_multipart:
            raise ValueError("give body, or form and files, not both")
        return self

    @property
    def _prints_json(self) -> bool:
        return self.as_json or self.format == "json"

    @property
    def _is_multipart(self) -> bool:
        return bool(self.form or self.files)

    async def run(self, context: StepContext) -> None:
        with ExitStack() as open_files:
            async with send_request(
                self.method,
                self.url,
                self.timeout,
                context.network,
                headers=self.headers,
                query=self.query,
                verifies_tls=not self.skip_tls_verify,
                data=self._request_body(context, open_files),
            ) as response:
                await self._handle_response(response, context)

    def _request_body(self, context: StepContext, open_files: ExitStack) -> Any:
        if not self._is_multipart:
            return to_bytes(self.body) or None
        from aiohttp import FormData

        form = FormData(default_to_multipart=True)
        form.add_fields(*self.form.items())
        for field, file_name in self.files.items():
            path = refuse_named_pipe(context.path(file_name))
            form.add_field(field, open_files.enter_context(path.open("rb")), filename=path.name)
        return form

    async def _handle_response(self, response: "ClientResponse", context: StepContext) -> None:
        head = _format_head(response)
        if self.debug:
            exchange = f"> {self.method.upper()} {self.url}\n< {head}"
            context.launch.stderr(to_bytes(exchange))
        if self._shows_head(response) and not self._prints_json:
            context.launch.stdout(to_bytes(head))

        body = await self._receive_body(response, context)
        text = body.decode(errors="replace").replace("\0", "")
        if self._prints_json:
            print_line(context, self._format_as_json(response, text))
        if not _is_success(response):
            raise KubedagError(f"{_host_of(self.url)} answered {_status_line(response)}.")

        if context.step.id:
            context.values.declared["status_code"] = str(response.status)
            if not self.output and len(body) <= context.workflow.max_output_size:
                context.values.declared["body"] = text

    def _shows_head(self, response: "ClientResponse") -> bool:
        return not self.silent or not _is_success(response)

    async def _receive_body(self, response: "ClientResponse", context: StepContext) -> bytearray:
        """Save the body, or else print it as it arrives, unless it is to be printed as JSON.

        Return the start of a body that was not saved. That is one byte over the limit if the body
        was longer.
        """
        body = bytearray()
        if self.output and _is_success(response):
            await _save_body(response, context.path(self.output))
            return body
        is_json = self._prints_json
        max_bytes = _MAX_JSON_BYTES if is_json else context.workflow.max_output_size
        async for chunk in response.content.iter_any():
            body += chunk[: max_bytes + 1 - len(body)]
            if not is_json:
                context.launch.stdout(chunk)
        return body

    def _format_as_json(self, response: "ClientResponse", text: str) -> str:
        body = parse_json(text) if text else None
        if body is MISSING:
            if _is_success(response):
                raise KubedagError(
                    f"{_host_of(self.url)} answered {_status_line(response)}, "
                    "but not with JSON of up to 16 MiB."
                )
            body = text
        result: dict[str, Any] = {"status_code": 0, "headers": None, "body": body}
        if self._shows_head(response):
            result["status_code"] = response.status
            result["headers"] = _headers_by_name(response)
        return json.dumps(result, indent=2)


def _is_success(response: "ClientResponse") -> bool:
    return 200 <= response.status < 300


def _status_line(response: "ClientResponse") -> str:
    return f"{response.status} {response.reason or ''}".strip()


def _format_head(response: "ClientResponse") -> str:
    lines = [_status_line(response)]
    for name, values in _headers_by_name(response).items():
        lines += [f"{name}: {value}" for value in values]
    return "\n".join(lines) + "\n"


def _headers_by_name(response: "ClientResponse") -> dict[str, list[str]]:
    """Return all the values of each header, under a name that is spelled like `Content-Type`."""
    headers: dict[str, list[str]] = {}
    for name, value in response.headers.items():
        canonical_name = "-".join(word.capitalize() for word in name.split("-"))
        headers.setdefault(canonical_name, []).append(value)
    return headers


async def _save_body(response: "ClientResponse", path: Path) -> None:
    """Write the body to a temporary file, which replaces `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with replace_file(path, new_mode=0o644) as file:
        async for chunk in response.content.iter_any():
            file.write(chunk)
