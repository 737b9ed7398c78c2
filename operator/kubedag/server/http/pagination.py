"""Splits a list that is in memory into numbered pages."""

import math
from typing import Annotated, TypeVar

from fastapi import Query

from kubedag.resources.base import ApiModel

T = TypeVar("T")

Page = Annotated[int, Query(ge=1, le=10**6, description="Counts from 1.")]
PerPage = Annotated[int, Query(alias="perPage", ge=1, le=1000)]


class Pagination(ApiModel):
    """Where a page lies in its list. The last page is its own next, the first its own previous."""

    total_records: int
    current_page: int
    total_pages: int
    next_page: int
    prev_page: int


def paginate(items: list[T], page: int, per_page: int) -> tuple[list[T], Pagination]:
    """Return the items on a page, and where that page lies."""
    total_pages = max(1, math.ceil(len(items) / per_page))
    pagination = Pagination(
        total_records=len(items),
        current_page=page,
        total_pages=total_pages,
        next_page=min(page + 1, total_pages),
        prev_page=max(page - 1, 1),
    )
    start = (page - 1) * per_page
    return items[start : start + per_page], pagination
