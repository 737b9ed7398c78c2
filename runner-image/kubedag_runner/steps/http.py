"""`http.request`."""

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
from kubedag_runner.values.text import MISSING, as_text, parse_json
from kubedag_runner.workflow.fields import Text, matching

if TYPE_CHECKING:
    from aiohttp import ClientResponse

_MAX_JSON = 16 * 1024 * 1024


def _one_line(value: str) -> str:
    """A secret from a file often ends in a line break, which can add nothing."""
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value := value.strip()):
        raise ValueError("a header's value cannot hold a line break or a control character")
    return value


Url = Annotated[str, AfterValidator(matching(r"(?i)https?://[^\x00-\x1f]+", "a URL"))]
Method = Annotated[str, AfterValidator(matching("[A-Za-z]+", "a method"))]
HeaderName = Annotated[
    str, AfterValidator(matching(r"[-!#$%&'*+.^_`|~0-9A-Za-z]+", "a header's name"))
]
Headers = dict[HeaderName, Annotated[Text, AfterValidator(_one_line)]]
Body = Annotated[str, BeforeValidator(as_text)]


def site_of(url: str) -> str:
    """For messages: a path or a query often holds a token."""
    return urlsplit(url).netloc.rpartition("@")[2]


@asynccontextmanager
async def exchange(
    method: str, url: str, seconds: float, **options: Any
) -> AsyncIterator["ClientResponse"]:
    import aiohttp

    timeout = aiohttp.ClientTimeout(total=seconds or None, sock_connect=30)
    try:
        async with (
            aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
            session.request(method.upper(), url, **options) as response,
        ):
            yield response
    except TimeoutError:
        raise KubedagError(f"{site_of(url)} did not answer in time.") from None
    except (aiohttp.ClientError, ValueError) as error:
        cause = (
            error.message or type(error).__name__
            if isinstance(error, aiohttp.ClientResponseError)
            else error
        )
        raise KubedagError(f"The request to {site_of(url)} failed: {cause}") from None


class Request(Action):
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
    def _typed_as_json(cls, inputs: Any) -> Any:
        if isinstance(inputs.get("body"), dict | list) and isinstance(
            headers := inputs.get("headers", {}), dict
        ):
            is_typed = any(name.lower() == "content-type" for name in headers)
            return (
                inputs
                if is_typed
                else inputs | {"headers": headers | {"Content-Type": "application/json"}}
            )
        return inputs

    @model_validator(mode="after")
    def _has_one_body(self) -> Self:
        if self.body and (self.form or self.files):
            raise ValueError("give body, or form and files, not both")
        return self

    async def run(self, running: StepContext) -> None:
        with ExitStack() as files:
            options: dict[str, Any] = {
                "headers": self.headers,
                "params": self.query,
                "ssl": not self.skip_tls_verify,
            }
            options["data"] = self._data(running, files)
            async with exchange(self.method, self.url, self.timeout, **options) as response:
                await self._receive(response, running)

    def _data(self, running: StepContext, files: ExitStack) -> Any:
        if not (self.form or self.files):
            return self.body.encode(errors="replace") or None
        from aiohttp import FormData

        data = FormData(default_to_multipart=True)
        data.add_fields(*self.form.items())
        for field, path in ((field, running.path(text)) for field, text in self.files.items()):
            data.add_field(field, files.enter_context(path.open("rb")), filename=path.name)
        return data

    async def _receive(self, response: "ClientResponse", running: StepContext) -> None:
        is_ok, out = 200 <= response.status < 300, running.launch.stdout
        status = f"{response.status} {response.reason or ''}".strip()
        head = "".join(
            f"{line}\n" for line in (status, *(f"{k}: {v}" for k, v in response.headers.items()))
        )
        if self.debug:
            running.launch.stderr(
                f"> {self.method.upper()} {self.url}\n< {head}".encode(errors="replace")
            )
        tells_all = not (self.silent and is_ok)
        if tells_all and not self.format:
            out(head.encode(errors="replace"))
        kept, limit = bytearray(), _MAX_JSON if self.format else running.workflow.max_output_size
        if self.output and is_ok:
            await _save(response, running.path(self.output))
        else:
            async for chunk in response.content.iter_any():
                kept += chunk[: limit + 1 - len(kept)]
                if not self.format:
                    out(chunk)
        text = kept.decode(errors="replace").replace("\0", "")
        if self.format:
            body = parse_json(text) if text else None
            if body is MISSING and is_ok:
                raise KubedagError(
                    f"{site_of(self.url)} answered {status}, but not with JSON of up to 16 MiB."
                )
            facts = (
                {"status_code": response.status, "headers": dict(response.headers)}
                if tells_all
                else {}
            )
            out(
                json.dumps(facts | {"body": text if body is MISSING else body}, indent=2).encode()
                + b"\n"
            )
        if not is_ok:
            raise KubedagError(f"{site_of(self.url)} answered {status}.")
        if running.step.id:
            fits = len(kept) <= running.workflow.max_output_size and not self.output
            running.values.declared |= {"status_code": str(response.status)} | (
                {"body": text} if fits else {}
            )


async def _save(response: "ClientResponse", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, draft = tempfile.mkstemp(prefix=".kubedag-", dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            async for chunk in response.content.iter_any():
                file.write(chunk)
        os.chmod(draft, 0o644)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
