"""What the server reports of the run store's space, to the API's clients and to the operator."""

from pydantic import Field

from kubedag.resources.base import ApiModel
from kubedag_runner.values.text import format_size

NEARLY_FULL = 0.9
"""From this share of a limit on, `kubedag doctor` reports it."""


class Usage(ApiModel):
    """How much of the store a namespace takes up, or how much of the volume is used."""

    bytes: int
    objects: int = Field(description="On a volume, inodes.")
    max_bytes: int = Field(description="0 is no limit.")
    max_objects: int = Field(description="0 is no limit.")

    @property
    def share(self) -> float:
        """The larger of the two shares of a limit that are used."""
        pairs = ((self.bytes, self.max_bytes), (self.objects, self.max_objects))
        return max((used / limit for used, limit in pairs if limit), default=0.0)

    def describe(self) -> str:
        """Return it for people, such as `1.2 GiB of 5 GiB, 4,100 of 327,680 objects`."""
        size = format_size(self.bytes)
        if self.max_bytes:
            size += f" of {format_size(self.max_bytes)}"
        count = f"{self.objects:,}"
        if self.max_objects:
            count += f" of {self.max_objects:,}"
        return f"{size}, {count} objects"


class StoreUsage(ApiModel):
    """The usage of the whole store."""

    volume: Usage | None = Field(description="A bucket has none.")
    namespaces: dict[str, Usage] = Field(description="Those that have been measured.")
