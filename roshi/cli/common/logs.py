"""All that goes to stderr as a line: plain text, or with `--log-format json` one object a line."""

import json
import logging
import sys
from datetime import UTC, datetime
from enum import StrEnum
from inspect import Parameter

from typer import Option


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class _JsonFormatter(logging.Formatter):
    """One JSON object a record. The fields in `extra={"fields": {...}}` go beside its message.

    python-json-logger would need a subclass as long as this one to give these fields in this form.
    """

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _Stderr(logging.Handler):
    """A handler that looks up `sys.stderr` for each line, since a progress bar puts itself in its place."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            sys.stderr.write(self.format(record) + "\n")
        except OSError:
            self.handleError(record)


_HANDLER = _Stderr()
_FORMATTERS = {
    LogFormat.TEXT: logging.Formatter("%(asctime)s %(levelname)s [%(process)d] %(message)s"),
    LogFormat.JSON: _JsonFormatter(),
}


def start_logging() -> None:
    _use(LogFormat.TEXT)
    logging.basicConfig(handlers=[_HANDLER])
    logging.getLogger("roshi").setLevel(logging.INFO)


def structured() -> bool:
    """Say whether the lines are JSON."""
    return _HANDLER.formatter is _FORMATTERS[LogFormat.JSON]


def say(level: str, message: str) -> None:
    """Tell the user one line. As text it has no time and no process id, and no level if that is "info"."""
    if structured():
        _HANDLER.handle(logging.makeLogRecord({"name": "roshi", "levelname": level, "msg": message}))
    else:
        print(message if level == "info" else f"{level}: {message}", file=sys.stderr)


def _use(log_format: LogFormat) -> LogFormat:
    _HANDLER.setFormatter(_FORMATTERS[log_format])
    logging.captureWarnings(structured())
    return log_format


#: Every command's option. It is read before the others, so that a mistake in them is reported in its format.
LOG_FORMAT = Parameter(
    "log_format",
    Parameter.KEYWORD_ONLY,
    default=Option(LogFormat.TEXT, help="The form of the lines on stderr.", is_eager=True, callback=_use),
    annotation=LogFormat,
)
