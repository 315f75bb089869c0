"""What a library says only in its log."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_LOCK = threading.RLock()


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        message = " ".join(record.getMessage().split())
        if message not in self.messages:
            self.messages.append(message)


@contextmanager
def logged(library: str) -> Iterator[list[str]]:
    """Collect a library's warnings, each once, and keep it from printing them."""
    logger, collector = logging.getLogger(library), _Collector()
    with _LOCK:
        before = logger.handlers, logger.propagate
        logger.handlers, logger.propagate = [collector], False
        try:
            yield collector.messages
        finally:
            logger.handlers, logger.propagate = before
