"""`mail.send`, through the DAG's `smtp`."""

from pydantic import Field

from kubedag_runner.errors import KubedagError
from kubedag_runner.steps.contract import Action, StepContext
from kubedag_runner.system.files import read_bytes
from kubedag_runner.values.references import expand
from kubedag_runner.workflow.fields import Text, Texts


class Send(Action):
    to: Texts = Field(min_length=1, description="The recipients.")
    sender: Text = Field(
        "", alias="from", description="The sender. The default is `smtp.username`."
    )
    subject: Text = Field("", description="Line breaks in it become spaces.")
    message: Text = Field("", description="Plain text.")
    attachments: Texts = Field([], description="Files of up to 20 MiB each.")

    async def run(self, running: StepContext) -> None:
        from kubedag_runner.system import mail

        smtp, paths = running.workflow.smtp, map(running.path, self.attachments)
        files = {path.name: read_bytes(path, mail.MAX_ATTACHMENT) for path in paths}
        sender = self.sender or (expand(smtp.username, running.scope) if smtp else "")
        if not sender:
            raise KubedagError("The mail has no sender. Give `with.from`, or `smtp.username`.")
        await mail.send(
            mail.Mail(sender, self.to, self.subject, self.message, files), smtp, running.scope
        )
        running.launch.stdout(f"Sent to {', '.join(self.to)}.\n".encode(errors="replace"))
