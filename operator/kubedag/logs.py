"""The control plane's own log: one JSON object a line, with the namespace and the run at hand."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

from kubedag_runner.records.record import timestamp

_about: ContextVar[dict[str, str] | None] = ContextVar("about", default=None)


def set_log_context(**names: str) -> None:
    """For all that the current task logs from here on."""
    _about.set({key: value for key, value in names.items() if value})


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": timestamp(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **(_about.get() or {}),
        }
        if record.exc_info and record.exc_info[0]:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure_logging(*quiet: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    for name in quiet:
        logging.getLogger(name).setLevel(logging.WARNING)
