"""Implements `http.request`, and the HTTP client that `wait.http` shares with it."""

import json
import os
import re
import tempfile
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow.fields import Text, require_pattern

if TYPE_CHECKING:
    from aiohttp import ClientResponse

_MAX_JSON_BYTES = 16 * 1024 * 1024
_CONNECT_TIMEOUT_SECONDS = 30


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
    return urlsplit(url).netloc.rpartition("@")[2]


@asynccontextmanager
async def send_request(
    method: str, url: str, timeout_seconds: float, **options: Any
) -> AsyncIterator["ClientResponse"]:
    """Send a request and yield the response. A network failure is raised as a KubedagError."""
    import aiohttp

    timeout = aiohttp.ClientTimeout(
        total=timeout_seconds or None, sock_connect=_CONNECT_TIMEOUT_SECONDS
    )
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
            session.request(method.upper(), url, **options) as response,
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
    output: str = Field("", description="A file for the body, which is replaced after a success.")
    skip_tls_verify: bool = Field(False, description="Accepts any certificate.")

    @model_validator(mode="before")
    @classmethod
    def _add_json_content_type(cls, inputs: Any) -> Any:
        """Label a body that is a mapping or a list as JSON, unless the step gives it a type."""
        headers = inputs.get("headers", {})
        is_json_body = isinstance(inputs.get("body"), dict | list)
        if not is_json_body or not isinstance(headers, dict):
            return inputs
        if any(name.lower() == "content-type" for name in headers):
            return inputs
        return inputs | {"headers": headers | {"Content-Type": "application/json"}}

    @model_validator(mode="after")
    def _check_one_body(self) -> Self:
        if self.body and self._is_multipart:
            raise ValueError("give body, or form and files, not both")
        return self

    @property
    def _is_multipart(self) -> bool:
        return bool(self.form or self.files)

    async def run(self, context: StepContext) -> None:
        with ExitStack() as open_files:
            async with send_request(
                self.method,
                self.url,
                self.timeout,
                headers=self.headers,
                params=self.query,
                ssl=not self.skip_tls_verify,
                data=self._request_body(context, open_files),
            ) as response:
                await self._handle_response(response, context)

    def _request_body(self, context: StepContext, open_files: ExitStack) -> Any:
        if not self._is_multipart:
            return self.body.encode(errors="replace") or None
        from aiohttp import FormData

        form = FormData(default_to_multipart=True)
        form.add_fields(*self.form.items())
        for field, file_name in self.files.items():
            path = context.path(file_name)
            form.add_field(field, open_files.enter_context(path.open("rb")), filename=path.name)
        return form

    async def _handle_response(self, response: "ClientResponse", context: StepContext) -> None:
        head = _format_head(response)
        if self.debug:
            exchange = f"> {self.method.upper()} {self.url}\n< {head}"
            context.launch.stderr(exchange.encode(errors="replace"))
        if self._shows_head(response) and self.format != "json":
            context.launch.stdout(head.encode(errors="replace"))

        body = await self._receive_body(response, context)
        text = body.decode(errors="replace").replace("\0", "")
        if self.format == "json":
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
        is_json = self.format == "json"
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
        result: dict[str, Any] = {}
        if self._shows_head(response):
            result["status_code"] = response.status
            result["headers"] = dict(response.headers)
        result["body"] = body
        return json.dumps(result, indent=2)


def _is_success(response: "ClientResponse") -> bool:
    return 200 <= response.status < 300


def _status_line(response: "ClientResponse") -> str:
    return f"{response.status} {response.reason or ''}".strip()


def _format_head(response: "ClientResponse") -> str:
    headers = "".join(f"{name}: {value}\n" for name, value in response.headers.items())
    return f"{_status_line(response)}\n{headers}"


async def _save_body(response: "ClientResponse", path: Path) -> None:
    """Write the body to a temporary file, which replaces `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, temporary_path = tempfile.mkstemp(prefix=".kubedag-", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            async for chunk in response.content.iter_any():
                file.write(chunk)
        os.chmod(temporary_path, 0o644)
        os.replace(temporary_path, path)
    finally:
        Path(temporary_path).unlink(missing_ok=True)
