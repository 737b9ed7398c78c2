"""Defines `schedule`: when a workflow starts, stops and restarts by itself."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta, tzinfo
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from kubedag_runner.values.text import as_list
from kubedag_runner.workflow.fields import Model, accepts_json_types

_SHORTHANDS = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_SECONDS_PER_UNIT = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_MAX_ENTRIES = 100
_ONE_VALUE_RANGE = re.compile(r"\b(\w+)-\1/\d+")
_OPEN_WEEKDAY_RANGE = re.compile(r"(?<![\w-])([0-6]|[A-Za-z]{3})/")


class ScheduleEntry(Model):
    """Holds one entry of a schedule: a cron expression, or a single time in `at`."""

    expression: str | None = None
    at: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return {key: item for key, item in value.items() if key != "kind"}
        return {"expression": value}

    @model_validator(mode="after")
    def _validate_syntax(self) -> Self:
        if (self.expression is None) == (self.at is None):
            raise ValueError("give a cron expression or `at`, and not both")
        self.times_after(datetime(2000, 1, 1, tzinfo=UTC), UTC)
        return self

    def __str__(self) -> str:
        return self.expression or f"at {self.at}"

    def times_after(self, moment: datetime, zone: tzinfo) -> Iterator[datetime]:
        """Return the scheduled times after a moment, in UTC, or raise ValueError at once.

        `zone` applies unless the expression names its own with `CRON_TZ`.
        """
        if self.at is not None:
            times: Iterable[datetime] = [_parse_at(self.at)]
        else:
            times = _iterate_cron(self.expression or "", moment, zone)
        utc_times = (time.astimezone(UTC) for time in times)
        return (time for time in utc_times if time > moment)


def _iterate_cron(expression: str, moment: datetime, zone: tzinfo) -> Iterable[datetime]:
    """Return the times of a cron expression, starting a little before the moment."""
    from cronsim import CronSim, CronSimError

    expression = expression.strip()
    zone_prefix = re.match(r"(?:CRON_)?TZ=(\S+)\s+", expression)
    if zone_prefix:
        zone = load_time_zone(zone_prefix[1])
        expression = expression[zone_prefix.end() :]
    expression = _SHORTHANDS.get(expression, expression).replace("?", "*")
    fields = expression.split()
    if len(fields) != 5:
        raise ValueError(f'"{expression}" needs five fields: minute hour day month weekday')
    # Start early, because in the hour that repeats after summer time the wall clock runs behind.
    start = (moment - timedelta(hours=2)).astimezone(zone)
    try:
        return CronSim(_respell_for_cronsim(fields), start)
    except CronSimError as error:
        raise ValueError(f'"{expression}" is not a cron expression: {error}') from None


def _respell_for_cronsim(fields: list[str]) -> str:
    """Rewrite the fields that cronsim would read differently from Dagu.

    If both day and weekday restrict the days, a day that meets either counts. For Dagu `*/2` is a
    restriction, while cronsim goes by the field's first character.
    """
    # cronsim reads `5-5/2` as `5/2`, and lets the weekday `3/2` reach 7, which is Sunday.
    minute, hour, day, month, weekday = [_ONE_VALUE_RANGE.sub(r"\1", field) for field in fields]
    weekday = _OPEN_WEEKDAY_RANGE.sub(r"\1-6/", weekday)
    weekday = _ONE_VALUE_RANGE.sub(r"\1", weekday.upper().replace("SAT", "6"))
    return " ".join([minute, hour, _spell_out(day, "1-31"), month, _spell_out(weekday, "0-6")])


def _spell_out(field: str, full_range: str) -> str:
    items = field.split(",")
    if "*" in items or "*/1" in items:
        return ",".join(["*", *items])
    return field.replace("*", full_range)


def load_time_zone(name: str) -> tzinfo:
    """Return the IANA time zone of this name, or raise ValueError."""
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f'"{name}" is not a time zone. Write one such as Europe/Paris') from None


def _parse_at(text: str) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo and not (moment.second or moment.microsecond):
            return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'"{text}" must be a whole minute with an offset, as in 2030-01-31T09:30:00Z')


def _normalize_entries(value: Any) -> Any:
    entries = as_list(value)
    if len(entries) > _MAX_ENTRIES:
        raise ValueError(f"has more than {_MAX_ENTRIES} entries")
    return entries


ScheduleEntries = Annotated[list[ScheduleEntry], BeforeValidator(_normalize_entries)]


class Schedule(Model):
    """Holds the times at which a workflow's runs start, stop and restart."""

    start: ScheduleEntries = []
    stop: ScheduleEntries = []
    restart: ScheduleEntries = []

    @model_validator(mode="before")
    @classmethod
    def _parse_shorthand(cls, value: Any) -> Any:
        has_sections = isinstance(value, dict) and not {"at", "expression"} & set(value)
        return value if has_sections else {"start": value}

    @model_validator(mode="after")
    def _reject_at_outside_start(self) -> Self:
        if any(timing.at for timing in (*self.stop, *self.restart)):
            raise ValueError("stop and restart take cron expressions, not `at`")
        return self


def parse_duration(text: str) -> timedelta:
    """Parse a duration such as `2d12h`, or raise ValueError. "" and "0" mean none."""
    if text not in ("", "0") and not re.fullmatch(r"(\d{1,5}(\.\d+)?[dhms]){1,4}", text):
        raise ValueError(f'"{text}" is not a duration. Write one such as 30m, 6h or 2d12h')
    parts = re.findall(r"([\d.]+)([dhms])", text)
    return timedelta(seconds=sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in parts))


def _validate_duration(text: str) -> str:
    parse_duration(text)
    return text


ScheduleField = Annotated[Schedule, accepts_json_types("string", "array", "object")]
Duration = Annotated[str, AfterValidator(_validate_duration)]
