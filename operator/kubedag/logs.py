"""The control plane's own log: one JSON object a line, with the namespace and run it is about."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

from kubedag_runner.records.record import format_timestamp

_log_context: ContextVar[dict[str, str] | None] = ContextVar("log_context", default=None)


def set_log_context(**fields: str) -> None:
    """Add these fields to every line that the current task logs from here on."""
    _log_context.set({name: value for name, value in fields.items() if value})


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": format_timestamp(datetime.fromtimestamp(record.created, UTC)),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **(_log_context.get() or {}),
        }
        if record.exc_info and record.exc_info[0]:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def configure_logging(*quiet_loggers: str) -> None:
    """Log to stderr from the level INFO up. The named loggers log only warnings and errors."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)
    for name in quiet_loggers:
        logging.getLogger(name).setLevel(logging.WARNING)
