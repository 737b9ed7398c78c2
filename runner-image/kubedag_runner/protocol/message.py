"""The base class of the JSON bodies that the runner and the server exchange."""

import json

from pydantic import BaseModel, ConfigDict
from pydantic.alias_generators import to_camel


class Message(BaseModel):
    """A request or a response. Its fields are camelCase in JSON, and unknown ones are ignored."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        validate_by_name=True,
        extra="ignore",
        frozen=True,
    )

    def to_json(self) -> bytes:
        # A variable can hold bytes that are not UTF-8, and pydantic's own encoder refuses those.
        return json.dumps(self.model_dump(by_alias=True)).encode()


class Empty(Message):
    """The response to a request that returns nothing."""
