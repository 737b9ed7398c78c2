"""Keeps the results of a DAG's `eval` fields, so that every attempt of a run sees the same ones."""

from kubedag_runner.records.record import RunRecord
from kubedag_runner.values.masking import MASK, Masker
from kubedag_runner.values.storage import from_storable, to_storable
from kubedag_runner.values.text import MISSING


class Evaluations:
    """The results so far, each under a key such as `params.DAY`. They go into the run's record."""

    def __init__(self, record: RunRecord, masker: Masker) -> None:
        self._record = record
        self._masker = masker
        self._results: dict[str, str] = {}
        self._earlier_params: dict[str, str] = {}

    def continue_from(self, previous: RunRecord) -> None:
        """Take over the results of the previous attempt."""
        self._record.evaluated |= previous.evaluated
        # The record of release 0.1.0 has only the parameters' final values.
        self._earlier_params = {
            f"params.{name}": value for name, value in previous.params.items() if MASK not in value
        }

    def find(self, key: str) -> str | None:
        """Return the result from this attempt or an earlier one, or None if there is none."""
        if key in self._results:
            return self._results[key]
        if key not in self._record.evaluated:
            return self._earlier_params.get(key)
        value = from_storable(self._record.evaluated[key], self._masker)
        return None if value is MISSING else str(value)

    def keep(self, key: str, value: str) -> None:
        self._results[key] = value

    def write_to_record(self) -> None:
        """Record the results. Call it once all the secrets that they could hold are known."""
        for key, value in self._results.items():
            storable = to_storable(value, self._masker)
            if storable is not MISSING:
                self._record.evaluated[key] = storable
