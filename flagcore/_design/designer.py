"""`design`: from a request to a finished set."""

import dataclasses
import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._common.checks import FlagError, OptionError, one_of, positive, real, require_memory, whole
from .._common.options import DESIGN_METHODS
from .._common.units import decibels
from .._compute.threads import on_one_thread
from .._sequences.ambiguity import Zone, masked_levels
from .._sequences.curtain_sets import curtains_for
from .._sequences.curtains import Curtain, curtain_rows
from .._sequences.sets import Sequences, SequenceSet, bursts, check_shape, load, padding, true_papr_db
from . import apmm, free, lbfgs
from .run import Finished, Progress, Run
from .sizing import size_for
from .weil import weil_peaks
from .wimsl import Problem, Weights, constant_modulus

_ENOUGH_UNKNOWNS = 0.9  # Conditions for each unknown, up to which a free envelope is the default.
_WORK = 5e7  # Samples of lag products in a default run: about five seconds.
_FREE_WORK = 4e9  # Samples transformed. Most runs reach their goal long before.


@on_one_thread
def design(
    length: int | None = None,
    max_delay: int | None = None,
    max_doppler: int | None = None,
    *,
    max_range: float | None = None,
    max_velocity: float | None = None,
    sample_rate: float | None = None,
    carrier: float | None = None,
    wave_speed: float | None = None,
    max_papr: float | None = None,
    count: int | None = None,
    periodic: bool = True,
    asymmetric: bool = False,
    method: str = "auto",
    seed: int = 0,
    curtains: Sequence[Curtain] | None = None,
    family: str = "auto",
    start: Sequences = "random",
    iterations: int | None = None,
    time_limit: float | None = None,
    max_loss: float = 0.5,
    alpha: float = Weights.alpha,
    rho: float = Weights.rho,
    beta: float = Weights.beta,
    epsilon: float = Weights.epsilon,
    progress: Progress | None = None,
) -> SequenceSet:
    """Design a set of Flag sequences whose ambiguity functions are ideal within a zone of delay and Doppler.

    Parameters
    ----------
    length, max_delay, max_doppler : int
        The samples N of each sequence, and the zone on each side of zero, in samples and in bins of sample_rate / N.
    max_range, max_velocity : float
        The zone in metres and m/s instead. The length may then be left out.
    sample_rate, carrier, wave_speed : float
        In Hz, Hz and m/s, for a zone in metres. The wave speed is that of light by default.
    max_papr : float
        A limit in dB on the peak-to-average power ratio, between the samples too. By default it is made as low as it
        can be.
    count : int
        The number of sequences, one for each transmitter. The default is 1.
    periodic : bool
        Whether the sequences are sent back to back, or else in bursts.
    asymmetric : bool
        Whether the receiver's reference may differ from the transmitted sequence.
    method : {"auto", "free", "lbfgs", "apmm", "hws"}
        "free" lets the envelope vary and limits the PAPR. "lbfgs" keeps the peak sequence at a constant modulus, and
        "auto" picks one of those two. "apmm" is the algorithm of Meng et al., and "hws" is Heisenberg-Weil sequences.
    seed : int
        The same seed gives the same set on the same installation.
    curtains : list of (xi, q)
        Each sequence's chirp, exp(j pi n (xi n + q) / N).
    family : {"auto", "zero", "near-zero"}
        The cross-ambiguity between the chirps, where `curtains` is not given.
    start : "random", "weil" or a set
        The first guess. A set's curtains are kept.
    iterations, time_limit : int, float
        Limits on the run, the second in seconds. At the time limit or on Ctrl-C, the best set so far is returned.
    max_loss : float
        The processing gain in dB that an asymmetric "lbfgs" set may give up.
    alpha, rho, beta, epsilon : float
        The weights of Meng et al. They are for auto- against cross-ambiguity, for the terms at the origin and, with
        asymmetric "apmm", for the sidelobes against the peak's penalty and for the wanted gain at the peak.
    progress : callable
        `progress(done, total, level_db)` is called after each iteration.

    Returns
    -------
    SequenceSet
        Its `extra["design"]["stopped"]` says why the run ended.

    Examples
    --------
    >>> flags = design(256, 4, 4, iterations=20)
    >>> flags.transmit.shape
    (1, 256)
    """
    *size, warnings = size_for(
        length, max_delay, max_doppler, sample_rate, carrier, max_range, max_velocity, wave_speed
    )
    length, max_delay, max_doppler = check_shape(*size)
    one_of("method", method, DESIGN_METHODS)
    max_papr = None if max_papr is None else real("max_papr", max_papr, 0, 20)
    if max_papr is not None and method not in ("auto", "free"):
        raise OptionError("max_papr", f"needs a free envelope, which the method {method} has not")
    seed, max_loss = whole("seed", seed, 0, 2**63), real("max_loss", max_loss, 0.01, 2)
    time_limit = None if time_limit is None else positive("time_limit", time_limit)
    weights = Weights(alpha, rho, beta, epsilon)
    pad = 0 if periodic else max_delay
    earlier = None if start in ("random", "weil") else load(start)
    if method == "hws" and (asymmetric or earlier):
        raise OptionError("method", "hws is a fixed symmetric construction: it has no asymmetric form or start")
    if earlier and curtains is None:
        curtains = earlier.curtains
    curtains = curtains_for(length, max_delay, max_doppler, count, family, curtains, periodic)
    count = len(curtains)
    if earlier and (earlier.length, earlier.count) != (length, count):
        raise OptionError("start", f"has {earlier.count} x {earlier.length} samples, not {count} x {length}")
    if len({(xi, q % (2 * length)) for xi, q in curtains}) < count:
        raise FlagError("two sequences have the same curtain: each user needs its own")
    _check_memory(count, length + 2 * pad, (2 * max_delay + 1) * (2 * max_doppler + 1), asymmetric, method)
    problem = Problem(Zone(length, max_delay, max_doppler), curtains, pad, weights)
    weighted = (alpha, rho) != (Weights.alpha, Weights.rho)
    if method == "auto":
        enough = (
            (periodic or not asymmetric) and free.conditions_per_unknown(problem) < _ENOUGH_UNKNOWNS and iterations != 0
        )
        enough &= not weighted and not (earlier and _has_constant_envelope(earlier))
        method = "free" if enough or max_papr is not None else "lbfgs"
    if weighted and method in ("free", "hws"):
        warnings.append(f"alpha and rho are ignored: the method {method} has no such weights. lbfgs and apmm have")
    if iterations is None:
        iterations = _default_iterations(problem, method)
    iterations = whole("iterations", iterations, 0, 10**7)

    if method == "hws":
        peaks = (weil_peaks(length, count),) * 2
    elif earlier:
        peaks = _peaks_of(earlier, asymmetric and method != "free", method == "free")
    else:
        first = weil_peaks(length, count) if start == "weil" else _random_peaks(length, count, seed)
        peaks = (constant_modulus(first),) * 2
    run = Run((peaks[0], peaks[1]), iterations, time_limit, progress)
    stopped = "iterations"
    try:
        if method == "free":
            free.optimise(problem, run, max_papr, true_papr_db(earlier) if earlier else None)
        elif method == "lbfgs":
            lbfgs.optimise(problem, run, asymmetric, max_loss)
        elif method == "apmm":
            apmm.optimise(problem, run, asymmetric)
    except Finished as reason:
        stopped = str(reason)
    except KeyboardInterrupt:
        stopped = "interrupted"

    record: dict[str, Any] = {"method": method}
    if method != "hws":
        record.update(seed=seed, asymmetric=bool(asymmetric), start="set" if earlier else start)
        record.update(iterations=iterations, max_loss=max_loss, **dataclasses.asdict(weights), stopped=stopped)
    transmit, reference = problem.flags(*run.best)
    flags = SequenceSet(
        transmit, reference, length, bool(periodic), max_delay, max_doppler, curtains, {"design": record}
    )
    if earlier and _can_stand_for(earlier, flags, bool(asymmetric), max_papr):
        before, after = _depths(earlier, problem), _depths(flags, problem)
        if after.min() < before.min() - 1e-6 and not (weighted and (after > before).any()):
            warnings.append(f"the start, at {before.min():.1f} dB, is kept: this run reached {after.min():.1f} dB")
            flags = dataclasses.replace(flags, transmit=earlier.transmit, reference=earlier.reference)
    if max_papr is not None:
        record["max_papr"] = max_papr
        if (reached := true_papr_db(flags)) > max_papr + 0.01:
            warnings.append(f"the PAPR limit of {max_papr:g} dB was not met: the design reached {reached:.2f} dB")
    for warning in warnings:
        logging.getLogger("flagcore").warning("warning: %s", warning)
    return flags


def _has_constant_envelope(flags: SequenceSet) -> bool:
    sizes = np.abs(_peaks_of(flags, False, True)[0])
    return bool(np.ptp(sizes) < 1e-3 * sizes.max())


def _can_stand_for(start: SequenceSet, flags: SequenceSet, asymmetric: bool, max_papr: float | None) -> bool:
    """Whether a start is itself a set of the kind that was asked for."""
    return (
        (start.periodic, start.frame_length, list(start.curtains))
        == (flags.periodic, flags.frame_length, list(flags.curtains))
        and (asymmetric or np.allclose(*_peaks_of(start, True, True), atol=1e-6))
        and (max_papr is None or true_papr_db(start) <= max_papr + 0.01)
    )


def _depths(flags: SequenceSet, problem: Problem) -> np.ndarray:
    """How far the highest sidelobe and the highest cross-ambiguity lie below the peak, in dB."""
    levels = masked_levels(problem.zone.ambiguity(flags.transmit, flags.reference), problem.zone, problem.rates) ** 2
    own = np.eye(flags.count, dtype=bool)
    return np.array([-decibels(part.max() + 1e-30) for part in (levels[own], levels[~own]) if part.size])


def _check_memory(count: int, frame: int, cells: int, asymmetric: bool, method: str) -> None:
    """L-BFGS keeps about 50 doubles a variable; the rest is rows, lag products and copies of the zone.

    A free envelope has two variables a sample, and rows that are interpolated too.
    """
    variables, row_bytes = (2, 1000) if method in ("auto", "free") else (3 if asymmetric else 1, 400)
    require_memory((400 * variables + row_bytes) * count * frame + count**2 * (64 * frame + 120 * cells), "this design")


def _default_iterations(problem: Problem, method: str) -> int:
    """A count, not a time, so that a seed repeats its design on any machine."""
    count, _, delays, dopplers = problem.curtain.shape
    if method == "free" and not problem.pad:
        return int(np.clip(_FREE_WORK / (count * problem.zone.length * (count * dopplers + 30)), 200, 4000))
    work = count**2 * delays * problem.zone.length
    fewest = 10 if method == "apmm" else 100 if work < 2e7 else 50
    return int(np.clip(_WORK / work, fewest, 3000))


def _random_peaks(length: int, count: int, seed: int) -> np.ndarray:
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((count, length)))


def _peaks_of(flags: SequenceSet, asymmetric: bool, any_envelope: bool) -> tuple[np.ndarray, np.ndarray]:
    chirps, extended = curtain_rows(flags.length, flags.curtains, padding(flags))
    sent = bursts(flags, np.sqrt(2) * flags.transmit - chirps)
    sent = sent if any_envelope else constant_modulus(sent)
    return sent, bursts(flags, np.sqrt(2) * flags.reference - extended) if asymmetric else sent
