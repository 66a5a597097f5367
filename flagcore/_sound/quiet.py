"""The sounder asks a detector where the paths are. It has its own warnings, and that detector's would only mislead."""

import contextlib
import logging
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Drop what this thread logs meanwhile."""
    logger, thread = logging.getLogger("flagcore"), threading.get_ident()

    def from_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(from_another_thread)
    try:
        yield
    finally:
        logger.removeFilter(from_another_thread)
