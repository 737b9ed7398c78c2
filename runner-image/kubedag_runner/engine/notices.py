"""The mail that `mail_on` and `mail_on_error` ask for."""

import os
from collections.abc import Callable

from kubedag_runner.errors import KubedagError
from kubedag_runner.names import file_name
from kubedag_runner.records.console import summary
from kubedag_runner.records.record import Phase, RunRecord, StepRecord
from kubedag_runner.values.references import expand
from kubedag_runner.values.scope import Scope
from kubedag_runner.workflow.dag import Workflow
from kubedag_runner.workflow.servers import Notice

_MOST_STEPS = 200
_MOST_LOGS = 20
_END_OF_A_LOG = 256 * 1024


def notice_due(workflow: Workflow, record: RunRecord) -> tuple[str, Notice | None] | None:
    """The setting that is due, by name. One mail covers the run and all its failed steps."""
    wants, failed = workflow.mail_on, {s.name for s in record.steps if s.phase is Phase.FAILED}
    if any(step.mail_on_error and step.name in failed for step in workflow.steps) or (
        wants and wants.failure and record.phase is Phase.FAILED
    ):
        return "error_mail", workflow.error_mail
    return (
        ("info_mail", workflow.info_mail)
        if wants and wants.success and record.phase.is_success
        else None
    )


async def send_notice(
    workflow: Workflow, record: RunRecord, scope: Scope, log_of: Callable[[StepRecord], str]
) -> str:
    """Why it could not be sent, if so. The record is masked already, and so are the logs."""
    if not (due := notice_due(workflow, record)):
        return ""
    name, notice = due
    if not notice:
        return f"No mail was sent, because the DAG has no {name}."
    from kubedag_runner.system import mail

    steps = sorted(record.steps, key=lambda step: step.phase is not Phase.FAILED)[:_MOST_STEPS]
    lines = [f"{record.namespace}/{record.dag} {record.run_id} {summary(record)}", ""]
    lines += [f"{step.name}: {summary(step)}" for step in steps]
    logged = [step for step in steps if step.log and notice.attach_logs][:_MOST_LOGS]
    logs = {
        f"{number}-{file_name(step.name)}{suffix}.txt": _end_of(log_of(step) + suffix)
        for number, step in enumerate(logged, 1)
        for suffix in (".out", ".err")
    }
    message = mail.Mail(
        expand(notice.sender, scope),
        [expand(each, scope) for each in notice.to],
        f"{expand(notice.prefix, scope)} {record.dag} {record.phase.word.replace('_', ' ')}",
        "\n".join(lines),
        {name: data for name, data in logs.items() if data},
    )
    try:
        await mail.send(message, workflow.smtp, scope)
    except KubedagError as error:
        return f"{name} was not sent. {error}"
    return ""


def _end_of(path: str) -> bytes:
    if not os.path.exists(path):
        return b""
    with open(path, "rb") as log:
        log.seek(max(0, os.path.getsize(path) - _END_OF_A_LOG))
        return log.read(_END_OF_A_LOG)
