"""Sends the mail that `mail_on` and `mail_on_error` ask for when a run ends."""

import os
from collections.abc import Callable
from typing import Literal

from kubedag_runner.errors import KubedagError
from kubedag_runner.names import to_path_segment
from kubedag_runner.records.console import summarize
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.dag import Workflow

_MAX_LISTED_STEPS = 200
_MAX_STEPS_WITH_LOGS = 20
_LOG_TAIL_BYTES = 256 * 1024

LogPrefix = Callable[[StepRecord], str]


async def send_notification(
    workflow: Workflow,
    record: RunRecord,
    scope: Scope,
    network: dict[str, str],
    log_prefix: LogPrefix,
) -> str:
    """Send the mail that is due, if any. Return why it could not be sent, or else "".

    One mail covers the run and all its failed steps. Nothing is masked here, because the record and
    the logs are masked already.
    """
    setting_name = _due_setting(workflow, record)
    if not setting_name:
        return ""
    settings = workflow.error_mail if setting_name == "error_mail" else workflow.info_mail
    if not settings:
        return f"No mail was sent, because the DAG has no {setting_name}."
    from kubedag_runner.system import mail

    failed_first = sorted(record.steps, key=lambda step: step.phase is not Phase.FAILED)
    steps = failed_first[:_MAX_LISTED_STEPS]
    attachments = _log_attachments(steps, log_prefix) if settings.attach_logs else {}
    sender = expand(settings.sender, scope)
    recipients = [expand(recipient, scope) for recipient in settings.to]
    status = record.phase.word.replace("_", " ")
    subject = f"{expand(settings.prefix, scope)} {record.dag} {status}"
    message = mail.Mail(sender, recipients, subject, _body(record, steps), attachments)
    try:
        await mail.send(message, workflow.smtp, scope, network)
    except KubedagError as error:
        return f"{setting_name} was not sent. {error}"
    return ""


def _due_setting(
    workflow: Workflow, record: RunRecord
) -> Literal["error_mail", "info_mail"] | None:
    """Return the name of the DAG's setting that describes the mail to send, if one is due."""
    failed_steps = {step.name for step in record.steps if step.phase is Phase.FAILED}
    if any(step.mail_on_error and step.name in failed_steps for step in workflow.steps):
        return "error_mail"
    if not workflow.mail_on:
        return None
    if workflow.mail_on.failure and record.phase is Phase.FAILED:
        return "error_mail"
    if workflow.mail_on.success and record.phase.is_success:
        return "info_mail"
    return None


def _body(record: RunRecord, steps: list[StepRecord]) -> str:
    heading = f"{record.namespace}/{record.dag} {record.run_id} {summarize(record)}"
    step_lines = [f"{step.name}: {summarize(step)}" for step in steps]
    return "\n".join([heading, "", *step_lines])


def _log_attachments(steps: list[StepRecord], log_prefix: LogPrefix) -> dict[str, bytes]:
    """Return the end of each log that is not empty, by the attachment's file name."""
    steps_with_logs = [step for step in steps if step.log]
    attachments = {}
    for number, step in enumerate(steps_with_logs[:_MAX_STEPS_WITH_LOGS], start=1):
        for suffix in (".out", ".err"):
            tail = _read_tail(log_prefix(step) + suffix)
            if tail:
                attachments[f"{number}-{to_path_segment(step.name)}{suffix}.txt"] = tail
    return attachments


def _read_tail(path: str) -> bytes:
    if not os.path.exists(path):
        return b""
    with open(path, "rb") as log:
        log.seek(max(0, os.path.getsize(path) - _LOG_TAIL_BYTES))
        return log.read(_LOG_TAIL_BYTES)
