"""Loggers for the modules that every run imports, and that seldom have anything to log."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from logging import Logger


def logger(name: str) -> "Logger":
    """Call it where there is something to log, since importing `logging` is a fiftieth of a command's start."""
    import logging

    return logging.getLogger(name)
