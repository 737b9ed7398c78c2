"""Declares the commands that look into an installation: `ui`, `doctor`, `agent` and `audit`."""

from kubedag.cli.grammar.options import CommandGroup, add_output_option


def add_commands(commands: CommandGroup) -> None:
    ui = commands.add(
        "ui", "Open the web UI, signed in", handler="ui.ui", examples=["", "-n team-alpha"]
    )
    ui.add_argument("--port", type=int, default=0, help="on this machine (any free one)")
    ui.add_argument("--no-browser", action="store_true", help="only print its address")

    commands.add(
        "doctor",
        "Check the installation, and say how to fix it",
        handler="doctor.doctor",
        examples=[""],
    )

    agent = commands.add(
        "agent",
        "Talk to the agent",
        handler="agent.agent",
        examples=["-n team-alpha", '"Why did ingest fail?"', "--list"],
    )
    agent.add_argument("message", nargs="?", help="say only this, and end")
    agent.add_argument(
        "-c", "--continue", dest="conversation", metavar="ID", help="go on with a conversation"
    )
    agent.add_argument(
        "--list", action="store_true", help="list your conversations, in all namespaces"
    )

    audit = commands.add(
        "audit",
        "Show who changed what",
        handler="audit.audit",
        examples=["-n team-alpha --limit 200"],
    )
    add_output_option(audit)
    audit.add_argument("--limit", type=int, default=50, help="how many records (50)")
