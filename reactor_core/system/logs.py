"""Where the services' logs go."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from enum import StrEnum

_OURS = ("reactor_core", "plant_emulator", "controller_service", "reactorloop")
_FORMAT_VARIABLE = "REACTORLOOP_LOG_FORMAT"


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class _JsonLines(logging.Formatter):
    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        utc = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {
            "utc": utc.replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "service": self._service,
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def log_to_stderr(service: str, log_format: LogFormat | None = None) -> None:
    """The processes that this one starts inherit the format."""
    if log_format is not None:
        os.environ[_FORMAT_VARIABLE] = log_format.value
    handler = logging.StreamHandler(sys.stderr)
    if os.environ.get(_FORMAT_VARIABLE) == LogFormat.JSON:
        handler.setFormatter(_JsonLines(service))
    else:
        line = f"%(asctime)s {service:<10} %(levelname)-7s %(message)s"
        handler.setFormatter(logging.Formatter(line, "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(handlers=[handler], force=True)
    logging.captureWarnings(True)
    for package in _OURS:
        logging.getLogger(package).setLevel(logging.INFO)
    silence_asyncua()


def silence_asyncua() -> None:
    """It logs a traceback for each event that we report ourselves, such as a lost peer."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
