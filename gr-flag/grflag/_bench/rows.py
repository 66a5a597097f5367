"""One line of a benchmark's table."""

import dataclasses
import math


@dataclasses.dataclass
class Row:
    """`low` and `high` are the target's bounds, where it has any."""

    name: str
    value: float
    unit: str
    msps: float | None = None
    low: float | None = None
    high: float | None = None
    note: str = ""

    @classmethod
    def skipped(cls, name: str, missing: object) -> "Row":
        return cls(name, math.nan, "", note=f"skipped: there is no {missing}")

    @property
    def met(self) -> bool | None:
        if (self.low is None and self.high is None) or self.value != self.value:
            return None
        return bool((self.low is None or self.value >= self.low) and (self.high is None or self.value <= self.high))

    @property
    def target(self) -> str:
        return ", ".join(
            f"{sign} {bound:g}" for sign, bound in ((">=", self.low), ("<=", self.high)) if bound is not None
        )
