"""A receiver whose options can be changed while its stream runs."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

from .._common.checks import OptionError
from .._common.stateful import serialised
from .receiver import Receiver


class Adjustable(Receiver):
    """A change is prepared in the caller's thread, and waits until the stream's own calls `_apply_changes`."""

    def _allow_changes(self) -> None:
        self._changes: collections.deque[Callable[[], None]] = collections.deque()
        self._adjusting = threading.Lock()  # Apart from the stream's lock, so that neither waits for the other.

    def _settle_anew(self, changes: dict[str, Any]) -> None:
        """Check the options with these changes, and make them the settings."""
        raise NotImplementedError

    def _set_up_search(self) -> Callable[[], None]:
        """For the present settings. Returns the call that puts it in the running search's place."""
        raise NotImplementedError

    def adjust(self, **changes: Any) -> None:
        """Change `pfa`, `dynamic_range`, `carrier` or `clutter` from the next whole frame. Any thread may call this.

        Frame numbers, the clock and the totals go on. The new search is set up here, so that the stream does not wait.
        """
        if fixed := set(changes) - {"pfa", "dynamic_range", "carrier", "clutter"}:
            raise OptionError(min(fixed), "is fixed at the start")
        with self._adjusting:
            before = self._settings
            self._settle_anew(changes)
            if self._settings.carrier != before.carrier:
                self._changes.append(functools.partial(self._timeline.retune, self._settings.carrier))
            if any(getattr(self._settings, name) != getattr(before, name) for name in set(changes) - {"carrier"}):
                self._changes.append(self._set_up_search())

    def _apply_changes(self) -> None:
        while self._changes:
            self._changes.popleft()()

    @serialised
    def reset(self) -> None:
        """Start a new stream: frame 0 begins with the next sample, and the totals are zero."""
        self._apply_changes()
        super().reset()
