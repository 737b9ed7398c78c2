"""The field by which a caller says which version of an object it has edited."""

from typing import Annotated

from pydantic import Field

Version = Annotated[
    str, Field(max_length=64, description="As it was read. If it is stale the answer is 409.")
]
