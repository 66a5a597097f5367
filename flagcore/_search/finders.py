"""Which finder a set needs."""

from .finder import Finder
from .flag import FlagFinder
from .plain import PlainFinder
from .task import Task


def finder_for(task: Task, batch: int, exhaustive: bool = False) -> Finder:
    return PlainFinder(task, batch) if task.waveforms.plain else FlagFinder(task, batch, exhaustive)
