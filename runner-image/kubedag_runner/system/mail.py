"""Sends mail. No value can add a header or a recipient that its field does not take."""

import mimetypes
import smtplib
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import formatdate, getaddresses, make_msgid
from typing import NamedTuple

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.threads import in_thread
from kubedag_runner.system.tls import tls_for
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.connections import Smtp

MAX_ATTACHMENT_BYTES = 20 * 1024 * 1024
_TIMEOUT_SECONDS = 30
_IMPLICIT_TLS_PORT = "465"
_CLIENT_HOSTNAME = "kubedag"
_LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True, slots=True)
class Mail:
    """Holds one plain-text message, with its attachments by file name."""

    sender: str
    recipients: Sequence[str]
    subject: str
    text: str
    attachments: Mapping[str, bytes] = field(default_factory=dict)


class _Server(NamedTuple):
    """Holds the `smtp` settings with their references expanded."""

    host: str
    port: str
    username: str
    password: str


async def send(mail: Mail, smtp: Smtp | None, scope: Scope, network: Mapping[str, str]) -> None:
    """Send a mail through the workflow's SMTP server, or raise KubedagError."""
    server = _resolve_server(smtp or Smtp.model_construct(), scope)
    if any("=?" in text for text in (mail.sender, *mail.recipients)):
        raise KubedagError("A mail address cannot hold an encoded word. Write the name as it is.")
    sender = _parse_addresses([mail.sender], "from")[0]
    recipients = _parse_addresses(mail.recipients, "to")
    message = _build_message(mail)
    try:
        await in_thread(_deliver, server, tls_for(network), message, sender, recipients)
    except smtplib.SMTPResponseException as error:
        reply = error.smtp_error
        if isinstance(reply, bytes):
            reply = reply.decode(errors="replace")
        raise KubedagError(f"{server.host} refused the mail: {error.smtp_code} {reply}") from None
    except (OSError, ValueError, OverflowError) as error:
        address = f"{server.host}:{server.port}"
        raise KubedagError(f"The mail cannot be sent through {address}: {error}") from None


def _resolve_server(smtp: Smtp, scope: Scope) -> _Server:
    server = _Server(
        host=expand(smtp.host, scope),
        port=expand(smtp.port, scope),
        username=expand(smtp.username, scope),
        password=expand(smtp.password, scope),
    )
    if not server.host or not server.port.isdecimal():
        raise KubedagError(
            "Mail needs smtp.host and a numeric smtp.port, in the DAG or the base config."
        )
    return server


def _parse_addresses(texts: Sequence[str], field_name: str) -> list[str]:
    addresses = [address for _, address in getaddresses(texts)]
    are_addresses = bool(addresses) and all("@" in address for address in addresses)
    are_printable = all(text.isprintable() for text in texts)
    if not (are_addresses and are_printable):
        quoted = ", ".join(map(repr, texts)) or "nothing"
        raise KubedagError(f"{field_name}: {quoted} is not a mail address.")
    return addresses


def _build_message(mail: Mail) -> EmailMessage:
    message = EmailMessage()
    message["From"] = mail.sender
    message["To"] = ", ".join(mail.recipients)
    message["Subject"] = _sanitize_header(mail.subject)
    message["Date"] = formatdate()
    message["Message-ID"] = make_msgid(domain=_CLIENT_HOSTNAME)
    message.set_content(mail.text.encode(errors="replace").decode(), cte="quoted-printable")
    for name, data in mail.attachments.items():
        content_type = mimetypes.guess_type(name)[0] or "application/octet-stream"
        maintype, _, subtype = content_type.partition("/")
        message.add_attachment(data, maintype, subtype, filename=_sanitize_header(name))
    return message


def _sanitize_header(text: str) -> str:
    """Put a header's value on one line, and break up any encoded word in it.

    Python decodes an encoded word in a header and writes its text out again, line breaks too.
    """
    return " ".join(text.split()).replace("=?", "= ?")


def _deliver(
    server: _Server, tls: ssl.SSLContext, message: EmailMessage, sender: str, recipients: list[str]
) -> None:
    is_encrypted = server.port == _IMPLICIT_TLS_PORT
    connection: smtplib.SMTP
    if is_encrypted:
        connection = smtplib.SMTP_SSL(
            server.host, int(server.port), _CLIENT_HOSTNAME, timeout=_TIMEOUT_SECONDS, context=tls
        )
    else:
        connection = smtplib.SMTP(server.host, int(server.port), _CLIENT_HOSTNAME, _TIMEOUT_SECONDS)
    with connection:
        connection.ehlo()
        if not is_encrypted and connection.has_extn("starttls"):
            connection.starttls(context=tls)
            is_encrypted = True
        if server.username:
            if not is_encrypted and server.host not in _LOOPBACK_HOSTS:
                raise KubedagError(f"{server.host} offers no TLS, so the password was not sent.")
            connection.login(server.username, server.password)
        refused = connection.send_message(message, sender, recipients)
        if refused:
            raise KubedagError(f"{server.host} refused mail to {', '.join(refused)}.")
