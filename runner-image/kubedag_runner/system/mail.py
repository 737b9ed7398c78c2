"""Sends mail. No value can add a header or a recipient that its field does not take."""

import mimetypes
import smtplib
import ssl
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from email.message import EmailMessage
from email.utils import formatdate, getaddresses, make_msgid

from kubedag_runner.errors import KubedagError
from kubedag_runner.system.threads import in_thread
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.servers import Smtp

MAX_ATTACHMENT = 20 * 1024 * 1024
_TIMEOUT = 30
_LOCAL = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True, slots=True)
class Mail:
    sender: str
    recipients: Sequence[str]
    subject: str
    text: str
    attachments: Mapping[str, bytes] = field(default_factory=dict)


def _addresses(texts: Sequence[str], name: str) -> list[str]:
    found = [address for _, address in getaddresses(texts)]
    if (
        not found
        or not all("@" in each for each in found)
        or not all(t.isprintable() for t in texts)
    ):
        raise KubedagError(
            f"{name}: {', '.join(map(repr, texts)) or 'nothing'} is not a mail address."
        )
    return found


def _message(mail: Mail) -> EmailMessage:
    message = EmailMessage()
    message["From"], message["To"] = mail.sender, ", ".join(mail.recipients)
    # Python decodes an encoded word in a header and writes its text out again, line breaks too.
    message["Subject"] = " ".join(mail.subject.split()).replace("=?", "= ?")
    message["Date"], message["Message-ID"] = formatdate(), make_msgid(domain="kubedag")
    message.set_content(mail.text.encode(errors="replace").decode(), cte="quoted-printable")
    for name, data in mail.attachments.items():
        kind, _, subtype = (mimetypes.guess_type(name)[0] or "application/octet-stream").partition(
            "/"
        )
        message.add_attachment(
            data, kind, subtype, filename=" ".join(name.split()).replace("=?", "= ?")
        )
    return message


async def send(mail: Mail, server: Smtp | None, scope: Scope) -> None:
    host, port, user, password = (
        expand(text, scope) for _, text in server or Smtp.model_construct()
    )
    if not host or not port.isdecimal():
        raise KubedagError(
            "Mail needs smtp.host and a numeric smtp.port, in the DAG or the base config."
        )
    if any("=?" in text for text in (mail.sender, *mail.recipients)):
        raise KubedagError("A mail address cannot hold an encoded word. Write the name as it is.")
    sender = _addresses([mail.sender], "from")[0]
    recipients, message = _addresses(mail.recipients, "to"), _message(mail)

    def deliver() -> None:
        tls, is_private = ssl.create_default_context(), port == "465"
        if is_private:
            connection: smtplib.SMTP = smtplib.SMTP_SSL(
                host, 465, "kubedag", timeout=_TIMEOUT, context=tls
            )
        else:
            connection = smtplib.SMTP(host, int(port), "kubedag", _TIMEOUT)
        with connection:
            connection.ehlo()
            if not is_private and (is_private := connection.has_extn("starttls")):
                connection.starttls(context=tls)
            if user and not (is_private or host in _LOCAL):
                raise KubedagError(f"{host} offers no TLS, so the password was not sent.")
            if user:
                connection.login(user, password)
            if refused := connection.send_message(message, sender, recipients):
                raise KubedagError(f"{host} refused mail to {', '.join(refused)}.")

    try:
        await in_thread(deliver)
    except smtplib.SMTPResponseException as error:
        said = (
            error.smtp_error.decode(errors="replace")
            if isinstance(error.smtp_error, bytes)
            else error.smtp_error
        )
        raise KubedagError(f"{host} refused the mail: {error.smtp_code} {said}") from None
    except (OSError, ValueError, OverflowError) as error:
        raise KubedagError(f"The mail cannot be sent through {host}:{port}: {error}") from None
