"""The `mail.send` step and `mail_on`, against an SMTP server on loopback."""

import email
import email.policy
import json
import ssl

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from tests.manual import example
from tests.testbed.machine import self_signed
from tests.testbed.ports import free_port


class Inbox(list):
    async def handle_DATA(self, _server, _session, envelope):
        self.append(
            (
                envelope.rcpt_tos,
                email.message_from_bytes(envelope.content, policy=email.policy.default),
            )
        )
        return "250 OK"


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    """A server that insists on STARTTLS and a login."""
    certificate, key = self_signed(tmp_path, "IP:127.0.0.1")
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    received = Inbox()
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(certificate, key)

    def authenticate(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password == b"right", handled=False)

    server = Controller(
        received,
        "127.0.0.1",
        free_port(),
        tls_context=tls,
        require_starttls=True,
        authenticator=authenticate,
        auth_required=True,
    )
    server.start()
    received.smtp = {
        "host": "127.0.0.1",
        "port": server.port,
        "username": "bot@example.com",
        "password": "right",
    }
    yield received
    server.stop()


pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")


def run_mail_send(project, inbox, value, smtp=None, **inputs):
    step = {"action": "mail.send", "with": {"to": "a@example.com"} | inputs}
    return project.start(
        json.dumps({"params": {"V": ""}, "smtp": inbox.smtp | (smtp or {}), "steps": [step]}),
        "--",
        f"V={value}",
    )


def test_a_mail_arrives_with_its_attachment(project, inbox):
    project.write("report.csv", "1,2\n")
    run_mail_send(
        project,
        inbox,
        "Zürich",
        to=["Ann <a@example.com>", "b@example.com"],
        subject="For $V",
        message="<b>$V\n.\n",
        attachments="report.csv",
    )
    [(recipients, message)] = inbox
    assert (recipients, message["From"], message["Subject"]) == (
        ["a@example.com", "b@example.com"],
        "bot@example.com",
        "For Zürich",
    )
    assert message.get_body(("plain",)).get_content().splitlines() == ["<b>Zürich", "."]
    assert [part.get_filename() for part in message.iter_attachments()] == ["report.csv"]


@pytest.mark.parametrize(
    "value",
    [
        "x\r\nBcc: c@example.com",
        "x\u2028Bcc: c@example.com",
        "=?utf-8?q?x=0D=0ABcc:_c@example.com?=",
    ],
)
def test_a_value_adds_no_header_and_no_recipient(project, inbox, value):
    assert run_mail_send(project, inbox, value, to="a@example.com $V").phase == "Failed"
    run_mail_send(project, inbox, value, subject="$V")
    [(recipients, message)] = inbox
    assert (recipients, message["Bcc"]) == (["a@example.com"], None)


def test_a_refused_login_and_an_untrusted_server_are_named(project, inbox, monkeypatch):
    assert (
        "refused the mail: 535"
        in run_mail_send(project, inbox, "", {"password": "wrong"}).record["message"]
    )
    monkeypatch.delenv("SSL_CERT_FILE")
    assert "certificate verify failed" in run_mail_send(project, inbox, "").record["message"]
    assert inbox == []


def test_mail_on_sends_once_for_a_run_with_its_logs_and_without_its_secrets(
    project, inbox, monkeypatch
):
    monkeypatch.setenv("TOKEN", "hunter2-hunter2")
    notice = {
        "from": "bot@example.com",
        "to": "team@example.com",
        "prefix": "[${context.dag.namespace}]",
        "attachLogs": True,
    }
    base = {
        "smtp": inbox.smtp,
        "mailOn": {"failure": True},
        "errorMail": notice,
        "infoMail": notice,
    }
    project.write("base.yaml", json.dumps(base))
    secret = "secrets: [{name: T, provider: env, key: TOKEN}]"
    project.start(
        f"{secret}\nsteps: [{{id: a, run: echo $T}}, {{id: b, depends: a, run: inner}}]\n---\nname: inner\nsteps: [{{run: exit 4}}]",
        "--base",
        "base.yaml",
    )
    [(_, message)] = inbox
    assert message["Subject"] == "[default] dag failed"
    assert "b: failed" in message.get_body().get_content()
    assert [part.get_content() for part in message.iter_attachments()] == ["*******\n"]

    project.start("steps: [{run: 'true'}]", "--base", "base.yaml")
    project.start("mail_on: {success: true}\nsteps: [{run: 'true'}]", "--base", "base.yaml")
    project.start(
        "steps: [{run: 'false', continue_on: failed, mail_on_error: true}, {run: 'true'}]",
        "--base",
        "base.yaml",
    )
    assert [message["Subject"] for _, message in inbox[1:]] == [
        "[default] dag succeeded",
        "[default] dag partially succeeded",
    ]


def test_a_notice_that_cannot_be_sent_is_noted_and_changes_no_result(project):
    result = project.start(
        "mail_on: {success: true}\ninfo_mail: {from: a@b.c, to: a@b.c}\nsteps: [{run: 'true'}]"
    )
    assert (
        result.phase,
        "info_mail was not sent. Mail needs smtp.host" in result.record["notes"][0],
    ) == ("Succeeded", True)


def test_the_manuals_example(project, inbox, monkeypatch):
    monkeypatch.setenv("SMTP_PASSWORD", "right")
    replacements = {"mail.example.com": f"127.0.0.1, port: {inbox.smtp['port']}"}
    assert project.start(example("steps", "mail.send", replacements)).phase == "Failed"
    project.write("report.csv", "1,2\n")
    assert project.start(None).phase == "Succeeded"
    assert [to for to, _ in inbox] == [["oncall@example.com"], ["team@example.com"]]
    assert [part.get_filename() for part in inbox[1][1].iter_attachments()] == ["report.csv"]
