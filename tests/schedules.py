"""Cron fields for a test whose DAG has a schedule that must not fire, whenever the test runs."""

from datetime import datetime
from zoneinfo import ZoneInfo

NOT_SOON = f"0 2 1 {(datetime.now().month + 5) % 12 + 1} *"
"""A yearly schedule whose slot is about half a year away."""


def distant_hour(zone="UTC"):
    """Return the hour of the day that is furthest from now."""
    return (datetime.now(ZoneInfo(zone)).hour + 12) % 24
