"""Fit one echo to a pulse's gates."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from .code import Code, information_in

_FILTER_TAPS = np.arange(-2.0, 3.0)  # Gates around an echo, over which the radar's filters may spread it.
_RANK = 1e-6  # Of the highest singular value. Shapes that are more alike than this count as one.
_DISTINCT = 0.15  # Of the information on Doppler. A filter can imitate more of it in a chirp, or a very short code.
_LEAST_STEP = 0.5  # Cycles along a chirp's ridge. A shorter step stays on its crest.
_BETTER = 1e-6  # Of an echo's energy. The solver is no more exact.
_SOLVER = {"ftol": 1e-11, "gtol": 1e-6, "maxiter": 30}


class Echo(NamedTuple):
    """The first four are those of the one copy of the code that matches best.

    `samples` is the echo as it was received in the `gates`: that copy, through a short filter that is fitted too.
    """

    delay: float
    doppler: float
    amplitude: complex
    information: np.ndarray
    received: float  # The share of the code's energy that lies within the pulse.
    gates: slice
    samples: np.ndarray
    leverage: np.ndarray  # The share of each gate's noise that the fit has taken with it.

    @property
    def energy(self) -> float:
        return abs(self.amplitude) ** 2 * self.received


class _Copy(NamedTuple):
    """One copy of the code, which explains this much `energy` of a pulse."""

    energy: float
    delay: float
    doppler: float


def _gates_of(code: Code, pulse: np.ndarray, origin: int) -> tuple[slice, slice]:
    """The gates that the model of an echo at the gate `origin` covers, and their places among `code.times`."""
    first = origin + int(code.times[0])
    gates = slice(max(first, 0), min(first + len(code.times), len(pulse)))
    return gates, slice(gates.start - first, gates.stop - first)


def _nearest_copy(code: Code, pulse: np.ndarray, delay: float, doppler: float, fastest: float) -> _Copy:
    """That of greatest likelihood, within a range cell of `delay`."""
    origin = round(delay)
    gates, seen = _gates_of(code, pulse, origin)
    given = pulse[gates]
    total = np.vdot(given, given).real + np.finfo(float).tiny

    def unexplained(place: np.ndarray) -> tuple[float, np.ndarray]:
        """The share of the energy that is left, and its gradient."""
        shapes = code.shapes(*place)[:, seen]
        amplitude = np.vdot(shapes[0], given) / np.vdot(shapes[0], shapes[0]).real
        left = given - amplitude * shapes[0]
        return np.vdot(left, left).real / total, -2 * (amplitude * shapes[1:] @ left.conj()).real / total

    earliest, latest = max(delay - code.cell, 1 - code.length), min(delay + code.cell, len(pulse) - 1)
    bounds = (earliest - origin, latest - origin), (-fastest, fastest)
    best = scipy.optimize.minimize(unexplained, (delay - origin, doppler), jac=True, bounds=bounds, options=_SOLVER)
    late, doppler = best.x.tolist()
    return _Copy(total * (1 - best.fun), origin + late, doppler)


def _best_copy(code: Code, pulse: np.ndarray, delay: float, doppler: float, fastest: float) -> _Copy:
    """A chirp's ridge has a crest at each cycle of Doppler, and the map may have chosen any. So it is climbed."""
    best = _nearest_copy(code, pulse, delay, doppler, fastest)
    for cycles in (-1, 1) if code.gates_a_cycle else ():
        while True:
            step = float(np.clip(best.doppler + cycles, -fastest, fastest)) - best.doppler
            delay = best.delay + step * code.gates_a_cycle
            if abs(step) < _LEAST_STEP or not -code.length < delay < len(pulse):
                break
            other = _nearest_copy(code, pulse, delay, best.doppler + step, fastest)
            if other.energy < (1 + _BETTER) * best.energy:
                break
            best = other
    return best


def fit_echo(code: Code, pulse: np.ndarray, delay: float, doppler: float, fastest: float) -> Echo:
    """Near `delay` and `doppler`, and with a Doppler of `fastest` at the most."""
    _, delay, doppler = _best_copy(code, pulse, delay, doppler, fastest)
    origin = round(delay)
    late = delay - origin
    gates, seen = _gates_of(code, pulse, origin)
    given = pulse[gates]

    shapes = code.shapes(late, doppler)[:, seen]
    from_middle = np.abs(code.times[seen] - late - (code.length - 1) / 2)
    shapes[2, from_middle > code.length / 2 + _FILTER_TAPS[-1]] = 0  # A real echo has no far tails to tell Doppler by.
    copy, by_delay, by_doppler = shapes
    received = np.vdot(copy, copy).real
    amplitude = np.vdot(copy, given) / received
    information = information_in(shapes)
    taps = (code.delayed(round(late) + _FILTER_TAPS) * code.turns(doppler))[:, seen]
    basis = scipy.linalg.orth(np.vstack([copy, by_delay, taps]).T, _RANK)
    samples = basis @ (given @ basis.conj())
    leverage = np.sum(np.abs(basis) ** 2, axis=1)

    # The filter biases the copy's Doppler. One Newton step takes that out, along what no filter can imitate.
    slope = by_doppler - basis @ (by_doppler @ basis.conj())
    own_information = np.vdot(slope, slope).real / received
    if own_information > _DISTINCT * information[1, 1] + _RANK:
        pull = np.vdot(slope, given) / (own_information * received)
        samples += pull * slope
        leverage += np.abs(slope) ** 2 / (own_information * received)
        step = float(np.clip(doppler + (pull / amplitude).real, -fastest, fastest)) - doppler
        amplitude = np.vdot(copy * code.turns(step, late)[seen], given) / received
        doppler += step
        kept = np.sqrt([1, own_information / information[1, 1]])
        information *= np.outer(kept, kept)
    return Echo(delay, doppler, amplitude, information, received, gates, samples, leverage)
