"""When a workflow starts, stops and restarts by itself."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from kubedag_runner.workflow.fields import Model, written_as

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_UNITS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_MAX_ENTRIES = 100


class Timing(Model):
    """A cron expression, or one moment."""

    expression: str | None = None
    at: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if key != "kind"}
        return {"expression": value}

    @model_validator(mode="after")
    def _can_be_read(self) -> Self:
        if (self.expression is None) == (self.at is None):
            raise ValueError("give a cron expression or `at`, and not both")
        self.after(datetime(2000, 1, 1, tzinfo=UTC), UTC)
        return self

    def __str__(self) -> str:
        return self.expression or f"at {self.at}"

    def after(self, moment: datetime, zone: tzinfo) -> Iterator[datetime]:
        """The times that follow a moment, in UTC. `zone` applies where `CRON_TZ` names none."""
        if self.at is not None:
            return iter([at for at in [_moment(self.at)] if at > moment])
        from cronsim import CronSim, CronSimError

        expression = (self.expression or "").strip()
        if prefix := re.match(r"(?:CRON_)?TZ=(\S+)\s+", expression):
            zone, expression = time_zone(prefix[1]), expression[prefix.end() :]
        expression = _SHORTHANDS.get(expression, expression).replace("?", "*")
        if len(expression.split()) != 5:
            raise ValueError(f'"{expression}" needs five fields: minute hour day month weekday')
        try:
            # From earlier than asked, because in a repeated hour wall time runs behind real time.
            times = CronSim(expression, (moment - timedelta(hours=2)).astimezone(zone))
        except CronSimError as error:
            raise ValueError(f'"{expression}" is not a cron expression: {error}') from None
        return (utc for time in times if (utc := time.astimezone(UTC)) > moment)


def time_zone(name: str) -> tzinfo:
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'"{name}" is not a time zone. Write one such as Europe/Paris') from None


def _moment(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo and not (moment.second or moment.microsecond):
            return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'"{text}" must be a whole minute with an offset, as in 2030-01-31T09:30:00Z')


def _entries(value: Any) -> Any:
    entries = value if isinstance(value, list) else [value]
    if len(entries) > _MAX_ENTRIES:
        raise ValueError(f"has more than {_MAX_ENTRIES} entries")
    return entries


Timings = Annotated[list[Timing], BeforeValidator(_entries)]


class Schedule(Model):
    start: Timings = []
    stop: Timings = []
    restart: Timings = []

    @model_validator(mode="before")
    @classmethod
    def _from_start_times(cls, value: Any) -> Any:
        by_purpose = isinstance(value, dict) and not {"at", "expression"} & set(value)
        return value if by_purpose else {"start": value}

    @model_validator(mode="after")
    def _only_starts_are_single(self) -> Self:
        if any(timing.at for timing in (*self.stop, *self.restart)):
            raise ValueError("stop and restart take cron expressions, not `at`")
        return self


def duration(text: str) -> timedelta:
    if text not in ("", "0") and not re.fullmatch(r"(\d{1,5}(\.\d+)?[dhms]){1,4}", text):
        raise ValueError(f'"{text}" is not a duration. Write one such as 30m, 6h or 2d12h')
    parts = re.findall(r"([\d.]+)([dhms])", text)
    return timedelta(seconds=sum(float(amount) * _UNITS[unit] for amount, unit in parts))


def _duration(text: str) -> str:
    duration(text)
    return text


Schedules = Annotated[Schedule, written_as("string", "array", "object")]
Duration = Annotated[str, AfterValidator(_duration)]
