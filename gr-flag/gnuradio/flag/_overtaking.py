"""A status can overtake the detections on the other port, so it waits here until they have come."""

from typing import Any


class StatusQueue:
    """Counts from the first status, since a block that joins late has missed the detections before it."""

    def __init__(self) -> None:
        self._seen = 0
        self._status: dict[str, Any] | None = None
        self.first = True

    def put(self, status: dict[str, Any]) -> None:
        self._seen += status.get("detections", 0) * self.first
        self._status, self.first = status, False

    def pop(self, detections: int = 0) -> dict[str, Any] | None:
        """So many more detections have come. Returns the latest status, once, if it counts no more than those."""
        self._seen += detections
        if not self._status or self._status.get("time_s") is None or self._seen < self._status.get("detections", 0):
            return None
        status, self._status = self._status, None
        return status
