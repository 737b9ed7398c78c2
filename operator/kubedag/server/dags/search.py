"""Finds DAGs by their name, their labels or a text in their definition."""

import json

from kubedag.resources.base import ApiModel
from kubedag.resources.dag import DAG
from kubedag.resources.yaml_writer import sort_keys_for_reading, to_yaml
from kubedag.server.dags.views import list_labels
from kubedag.server.http.pagination import Pagination, paginate

_MAX_MATCHES_PER_DAG = 10
_MAX_LINE_CHARS = 500


class SearchMatch(ApiModel):
    """A line of a DAG's YAML that holds the text."""

    line: str
    line_number: int


class SearchResult(ApiModel):
    """A DAG that was found, with its first matching lines."""

    name: str
    matches: list[SearchMatch]


class SearchResults(ApiModel):
    """A page of the DAGs that a search found."""

    results: list[SearchResult]
    pagination: Pagination


def has_labels(dag: DAG, required: set[str]) -> bool:
    """Whether a DAG has all of these lower-case labels. `team=a` also counts as `team`."""
    if not required:
        return True
    labels = {label.lower() for label in list_labels(dag)}
    keys = {label.partition("=")[0] for label in labels}
    return required <= labels | keys


def search_text(dags: list[DAG], text: str, page: int, per_page: int) -> SearchResults:
    """Search names and definitions, in any case. It can take long, so call it in a thread."""
    text = text.lower()
    matching = [dag for dag in dags if _contains(dag, text)]
    page_dags, pagination = paginate(matching, page, per_page)
    results = [SearchResult(name=dag.name, matches=_find_lines(dag, text)) for dag in page_dags]
    return SearchResults(results=results, pagination=pagination)


def _contains(dag: DAG, text: str) -> bool:
    # JSON is much faster to write than YAML, which is written only for the page that is shown.
    text_in_json = json.dumps(text, ensure_ascii=False)[1:-1]
    return text in dag.name or text_in_json in json.dumps(dag.spec, ensure_ascii=False).lower()


def _find_lines(dag: DAG, text: str) -> list[SearchMatch]:
    lines = to_yaml(sort_keys_for_reading(dag.spec)).splitlines()
    matches = [
        SearchMatch(line=line[:_MAX_LINE_CHARS], line_number=number)
        for number, line in enumerate(lines, start=1)
        if text in line.lower()
    ]
    return matches[:_MAX_MATCHES_PER_DAG]
