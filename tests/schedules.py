"""Cron fields for a test whose DAG has a schedule that must not fire, whenever the test runs."""

from datetime import datetime
from zoneinfo import ZoneInfo


def distant_hour(zone="UTC"):
    """Return the hour of the day that is furthest from now."""
    return (datetime.now(ZoneInfo(zone)).hour + 12) % 24


def distant_month():
    """Return the month that is furthest from now."""
    return (datetime.now().month + 5) % 12 + 1
