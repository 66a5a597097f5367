"""How good a set is: the paper's metrics, in this project's dB."""

import dataclasses

import numpy as np

from ._ambiguity import Zone, masked_levels
from ._checks import require_memory
from ._curtains import curtain_rows
from ._design.weil import is_prime, weil_peaks
from ._design.wimsl import Problem, Weights
from ._sets import Sequences, bursts, load, padding, true_papr_db
from ._threads import on_one_thread
from ._units import decibels


@dataclasses.dataclass(frozen=True)
class Metrics:
    """Each figure is that of the set's worst row. docs/design.md defines them."""

    pmmsr_db: float
    sidelobe_db: float
    cross_db: float | None
    wimsl: float
    nwimsl_db: float | None
    papr_db: float
    lpg_db: float
    delta_db: float
    true_papr_db: float


@on_one_thread
def measure(sequences: Sequences) -> Metrics:
    """Measure a set in its own zone."""
    flags = load(sequences)
    count, pad = flags.count, padding(flags)
    zone = Zone(flags.length, flags.max_delay, flags.max_doppler)
    require_memory(100 * count**2 * len(zone.delays) * len(zone.dopplers), "measuring this set")
    cells = zone.ambiguity(flags.transmit, flags.reference)
    rates = [xi for xi, _ in flags.curtains]
    levels = masked_levels(cells, zone, rates) ** 2
    own = np.eye(count, dtype=bool)

    problem = Problem(zone, flags.curtains, pad, Weights())
    sent, expected = curtain_rows(flags.length, flags.curtains, pad)
    peaks = (bursts(flags, np.sqrt(2) * flags.transmit - sent), bursts(flags, np.sqrt(2) * flags.reference - expected))
    wimsl = problem.wimsl(problem.errors(*peaks))
    nwimsl = None
    if is_prime(flags.length) and count <= flags.length - 2:
        weil = weil_peaks(flags.length, count)
        nwimsl = decibels(wimsl / max(problem.wimsl(problem.errors(weil, weil)), 1e-30))

    power = np.abs(bursts(flags, flags.transmit)) ** 2
    energies = np.linalg.norm(flags.transmit, axis=1) * np.linalg.norm(flags.reference, axis=1)
    return Metrics(
        pmmsr_db=-decibels(levels[own].max()),
        sidelobe_db=-decibels(np.where(zone.ideal(rates) == 0, levels, 0)[own].max()),
        cross_db=-decibels(levels[~own].max()) if count > 1 else None,
        wimsl=wimsl,
        nwimsl_db=nwimsl,
        papr_db=decibels((power.max(axis=1) / power.mean(axis=1)).max()),
        lpg_db=decibels((np.abs(cells[zone.peaks(count)]) / energies).min() ** 2),
        delta_db=decibels(max(np.abs(problem.overlap(part)).max() for part in peaks) ** 2),
        true_papr_db=true_papr_db(flags),
    )
