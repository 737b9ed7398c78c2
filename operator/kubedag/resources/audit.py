"""Defines one entry of the audit log. It is a stored format.

An entry has names and codes, and no free text, because a body, a command or an error message could
hold a secret.
"""

from datetime import UTC, datetime
from typing import Literal

from pydantic import AwareDatetime, Field

from kubedag.resources.base import ApiModel, Manifest

Outcome = Literal["done", "refused", "failed", "declined"]


# Records who did what to which object, and with what outcome.
class AuditRecord(ApiModel):
    version: int = 1
    time: AwareDatetime = Field(default_factory=lambda: datetime.now(UTC))
    namespace: str
    user: str = Field(description="Empty where the caller gave no valid token.")
    via: str = Field(description="api, ui, cli, webhook, git-sync, kubectl, agent or mcp.")
    action: str
    object: str = ""
    outcome: Outcome = "done"
    code: str = Field("", description="Why it was refused or failed, such as `forbidden`.")
    conversation: str = ""


def changed_fields(before: Manifest, after: Manifest) -> list[str]:
    """Return the top-level keys whose values differ, without the values themselves."""
    return sorted(key for key in before.keys() | after.keys() if before.get(key) != after.get(key))
