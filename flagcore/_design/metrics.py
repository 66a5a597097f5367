"""How good a set is: the paper's metrics, in this project's dB."""

import dataclasses

import numpy as np

from .._common.checks import require_memory
from .._common.units import decibels
from .._compute.threads import on_one_thread
from .._sequences.ambiguity import Zone, masked_levels
from .._sequences.curtains import curtain_rows
from .._sequences.sets import Sequences, SequenceSet, bursts, load, padding, true_papr_db
from .weil import is_prime, weil_peaks
from .wimsl import Problem, Weights


@dataclasses.dataclass(frozen=True)
class Metrics:
    """What `measure` returns, and describes."""

    pmmsr_db: float
    sidelobe_db: float
    cross_db: float | None
    wimsl: float | None
    nwimsl_db: float | None
    papr_db: float
    lpg_db: float
    delta_db: float | None
    true_papr_db: float
    delay_width: float = 1.0
    doppler_width: float = 1.0
    warning: str | None = None


def _papr_db(flags: SequenceSet) -> float:
    power = np.abs(bursts(flags, flags.transmit)) ** 2
    return decibels((power.max(axis=1) / power.mean(axis=1)).max())


def _measure_plain(flags: SequenceSet, zone: Zone) -> Metrics:
    from .._echo.layout import Layout  # These load the compiler, which a Flag set does not need.
    from .._echo.region import Region
    from .._echo.sweep import TWIN, second_peak
    from .._echo.waveforms import Waveforms

    waveforms, rows = Waveforms(flags, flags.frame_length), flags.transmit
    rows, (late, fast) = rows / np.linalg.norm(rows, axis=1, keepdims=True), waveforms.widths
    aside = (np.abs(zone.delays)[:, None] > max(late - 0.1, 0)) | (np.abs(zone.dopplers) > max(fast - 0.1, 0))
    own = cross = 0.0
    for index, row in enumerate(rows):
        levels = np.abs(zone.ambiguity(rows, row[None])[:, 0]) ** 2
        own, cross = max(own, (levels[index] * aside).max()), np.delete(levels, index, 0).max(initial=cross)
    region = Region(-flags.max_delay, flags.max_delay, -flags.max_doppler, flags.max_doppler)
    peak = second_peak(waveforms, region, Layout(1, flags.frame_length, 1, 1))
    return Metrics(
        pmmsr_db=-decibels(own),
        sidelobe_db=-decibels(own),
        cross_db=-decibels(cross) if flags.count > 1 else None,
        wimsl=None,
        nwimsl_db=None,
        papr_db=_papr_db(flags),
        lpg_db=0.0,
        delta_db=None,
        true_papr_db=true_papr_db(flags),
        delay_width=late,
        doppler_width=fast,
        warning=str(peak) if peak.level > TWIN else None,
    )


@on_one_thread
def measure(sequences: Sequences) -> Metrics:
    """Measure a set's sidelobes and envelope within its own zone. Each figure is that of its worst sequence.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        The set.

    Returns
    -------
    Metrics
        `pmmsr_db` is the peak over the worst deviation from the ideal Flag shape, `sidelobe_db` the same for the cells
        off the curtain, and `cross_db` the peak over the worst cross-ambiguity. `wimsl` is the weighted integrated
        masked sidelobe level, and `nwimsl_db` its ratio to that of Heisenberg-Weil sequences. `papr_db` is the
        peak-to-average power ratio on the samples, and `true_papr_db` between them too. `lpg_db` is the loss in
        processing gain, and `delta_db` the overlap of the chirp and the peak sequence. `delay_width` and
        `doppler_width` are the main lobe's, in samples and bins. `warning` names any ridge or second peak in the zone.
        A figure that does not apply to the set is None.

    Examples
    --------
    >>> round(measure("radio4096").true_papr_db)
    2
    """
    flags = load(sequences)
    count, pad = flags.count, padding(flags)
    zone = Zone(flags.length, flags.max_delay, flags.max_doppler)
    require_memory(100 * count ** (2 - flags.plain) * len(zone.delays) * len(zone.dopplers), "measuring this set")
    if flags.plain:
        return _measure_plain(flags, zone)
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

    energies = np.linalg.norm(flags.transmit, axis=1) * np.linalg.norm(flags.reference, axis=1)
    return Metrics(
        pmmsr_db=-decibels(levels[own].max()),
        sidelobe_db=-decibels(np.where(zone.ideal(rates) == 0, levels, 0)[own].max()),
        cross_db=-decibels(levels[~own].max()) if count > 1 else None,
        wimsl=wimsl,
        nwimsl_db=nwimsl,
        papr_db=_papr_db(flags),
        lpg_db=decibels((np.abs(cells[zone.peaks(count)]) / energies).min() ** 2),
        delta_db=decibels(max(np.abs(problem.overlap(part)).max() for part in peaks) ** 2),
        true_papr_db=true_papr_db(flags),
    )
