"""Defines the SSH and mail settings that a workflow's steps share."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from kubedag_runner.workflow import unsupported
from kubedag_runner.workflow.fields import DurationText, Model, Text, TextList


def _reject_oauth(value: Any) -> Any:
    if isinstance(value, dict) and "oauth" in value:
        raise ValueError(unsupported.refusal_message("oauth"))
    return value


# Holds the address of an SSH host and the credentials for it.
class Login(Model):
    host: Text = Field("", description="Its name or address.")
    port: Text = Field("22", description="Its port.")
    user: Text = Field("", description="Who logs in.")
    key: Text = Field("", description="A private key, or its path. The default is the usual ones.")
    passphrase: Text = Field("", description="For that key.")
    password: Text = Field("", description="In place of a key.")


# Holds a workflow's `ssh`: a login, and how to verify and reach the host.
class Ssh(Login):
    strict_host_key: bool = Field(True, description="Refuses a host whose key is not known.")
    known_host_file: Text = Field("~/.ssh/known_hosts", description="The hosts' keys.")
    known_hosts: Text = Field("", description="Lines of that file, in place of it.")
    shell: Text | list[Text] = Field("", description="The shell on the host.")
    timeout: DurationText = Field("30s", description="For connecting and logging in.")
    bastion: Login | None = Field(None, description="A host to go through.")


# Holds a workflow's `smtp`: the mail server and the credentials for it.
class Smtp(Model):
    host: Text = Field("", description="The mail server.")
    port: Text = Field("587", description="465 means TLS from the start. Others use STARTTLS.")
    username: Text = Field("", description="Who logs in.")
    password: Text = Field("", description="Sent only over TLS, or to this machine.")


SmtpField = Annotated[Smtp, BeforeValidator(_reject_oauth)]


# Holds a workflow's `mail_on`: which results of a run send mail.
class MailOn(Model):
    success: bool = Field(False, description="Sends `info_mail` after a success.")
    failure: bool = Field(False, description="Sends `error_mail` after a failure.")
    wait: Literal[False] = Field(False, description="Steps never wait for a person here.")


# Holds `error_mail` or `info_mail`: the sender, recipients and form of a notification.
class Notice(Model):
    sender: Text = Field("", alias="from", description="The sender.")
    to: TextList = Field([], description="The recipients.")
    prefix: Text = Field("", description="Begins the subject.")
    attach_logs: bool = Field(False, description="Attaches the end of each step's log.")
