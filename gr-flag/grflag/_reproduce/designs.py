"""Table I and the convergence curves: N = 509, zone 10 x 10, the paper's curtains and a Weil start."""

import math
import time
from typing import Any, NamedTuple

import flagcore

CURTAINS = {1: [(1, 1)], 3: [(-1, -1), (2, 2), (1, 1)]}


class Case(NamedTuple):
    method: str
    periodic: bool
    epsilon: float | None  # None for a symmetric set.

    @property
    def label(self) -> str:
        kind = "symmetric" if self.epsilon is None else "asymmetric" + f" {self.epsilon:g}" * (self.method == "apmm")
        return f"{self.method} {'periodic' if self.periodic else 'aperiodic'} {kind}"


# Table I as printed: NWImSL for M = 1 and 3, then PMmSR for M = 1 and 3, all in its dB.
PRINTED = {
    Case("hws", True, None): (0, 0, 3.615, 3.615),
    Case("apmm", True, None): (-47.356, -14.659, 28.283, 11.758),
    Case("apmm", True, 1): (-54.916, -19.305, 31.011, 13.368),
    Case("apmm", True, 0.894): (-57.991, -19.901, 35.837, 12.304),
    Case("apmm", True, 0.794): (-66.959, -20.292, 38.553, 13.029),
    Case("apmm", False, None): (-26.342, -13.714, 11.275, 5.972),
    Case("apmm", False, 1): (-30.956, -18.698, 13.131, 6.184),
    Case("apmm", False, 0.894): (-34.176, -19.606, 13.348, 6.132),
    Case("apmm", False, 0.794): (-35.043, -19.907, 12.320, 6.134),
}
CASES = [*PRINTED, *(Case("lbfgs", periodic, epsilon) for periodic in (True, False) for epsilon in (None, 1))]


def table_row(case: Case, count: int, quick: bool, seed: int) -> dict[str, list[dict[str, Any]]]:
    options: dict[str, Any] = {"periodic": case.periodic, "asymmetric": case.epsilon is not None, "method": case.method}
    if case.method == "lbfgs":
        options.update(count=count, seed=seed, iterations=100 if quick else None)
    else:
        options.update(curtains=CURTAINS[count], start="weil", epsilon=case.epsilon or 1)
        options.update(iterations=(3000 if count == 1 else 600) // (20 if quick else 1))
    levels: list[float] = []
    began = time.perf_counter()
    flags = flagcore.design(509, 10, 10, progress=lambda _, __, level: levels.append(level), **options)
    seconds, metrics = time.perf_counter() - began, flagcore.measure(flags)

    printed = PRINTED.get(case)
    pmmsr = printed and printed[2 + (count == 3)]
    row = {
        "case": case.label,
        "count": count,
        "printed_pmmsr_db": pmmsr,
        "printed_pmmsr_doubled_db": pmmsr and 2 * pmmsr,
        "printed_nwimsl_db": printed and printed[count == 3],
        **vars(metrics),
        "iterations": len(levels),
        "seconds": seconds,
    }
    curve = []
    if case.method == "apmm" and count == 3 and case.epsilon in (None, 1):
        options["iterations"] = 0
        first = 10 * math.log10(flagcore.measure(flagcore.design(509, 10, 10, **options)).wimsl or math.nan)
        curve = [
            {"case": case.label, "iteration": n, "nwimsl_db": level - first} for n, level in enumerate([first, *levels])
        ]
    return {"table1": [row], "convergence": curve}
