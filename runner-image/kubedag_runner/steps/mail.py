"""Implements `mail.send`."""

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.steps.results import print_line
from kubedag_runner.system.files import read_bytes, refuse_named_pipe
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.fields import Text, TextList


class Send(Action):
    """Sends a mail through the DAG's `smtp` server."""

    to: TextList = Field(min_length=1, description="The recipients.")
    sender: Text = Field(
        "", alias="from", description="The sender. The default is `smtp.username`."
    )
    subject: Text = Field("", description="Line breaks in it become spaces.")
    message: Text = Field("", description="Plain text.")
    attachments: TextList = Field([], description="Files of up to 20 MiB each.")

    async def run(self, context: StepContext) -> None:
        from kubedag_runner.system import mail

        smtp = context.workflow.smtp
        sender = self.sender
        if not sender and smtp:
            sender = expand(smtp.username, context.scope)
        if not sender:
            raise KubedagError("The mail has no sender. Give `with.from`, or `smtp.username`.")

        print_line(context, self._describe(sender))
        attachments = {}
        for attachment in self.attachments:
            path = refuse_named_pipe(context.path(attachment))
            attachments[path.name] = read_bytes(path, mail.MAX_ATTACHMENT_BYTES)

        message = mail.Mail(sender, self.to, self.subject, self.message, attachments)
        await mail.send(message, smtp, context.scope, context.network)
        print_line(context, f"Sent to {', '.join(self.to)}.")

    def _describe(self, sender: str) -> str:
        """Return the mail as Dagu logs it."""
        fields = {
            "from": sender,
            "to": ", ".join(self.to),
            "subject": self.subject,
            "message": self.message,
        }
        lines = [f"{name}: {value}" for name, value in fields.items()]
        return "\n".join(["sending email", "-----", *lines, "-----"])
