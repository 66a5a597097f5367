"""Take other people's signals out of a look: carriers and stations are subtracted, and packets are bridged.

Both are looked for in what the channel's model leaves of the look. The model and the interference are estimated in
turn, each from the look less the other.
"""

import numpy as np
import scipy.fft

from .bridging import bridge, find_packets
from .carriers import KnownCarriers, are_the_same
from .narrow import Narrow, narrow_part
from .solvers import Solver

_HARMLESS = 1e-4  # Of the channel's power. So weak a signal moves no statistic.
_RISE = 1.25  # A look is examined if its noise is this far over that of the last clean one,
_ROUTINE = 128  # and one look in so many is examined in any case.
_FASTEST_RISE = 2.0
_MOST_ROUNDS = 5
_OBVIOUS = 0.1  # Of the look's energy. No line in the channel's own signal has so much.
_TAILS = 0.05  # Of the channel's energy. The model may lack so much of the tails of paths between samples.
_WORTHWHILE = 0.98  # Cleaning is kept if it leaves less than this of the noise.
_SETTLED = 0.95  # A round that leaves more than this of the noise is the last.
BANDS = 128  # In the order of an FFT.
_JAMMED = 3e-4  # Of the channel's energy, taken out of one band.
_CLEAR = 2.0  # A column is in the model if it has so many times the energy of an empty one.
_MOST_ABSORBED = 2.0  # An empty column has up to so many times what white noise of the same power would give it.


class Cleaner:
    """For one channel of one stream. A `pulsed` waveform is not told from packets, so those are then left.

    `jammed` counts, for each band, the looks in which a carrier or a station was taken out of it.
    """

    def __init__(self, solver: Solver, pulsed: bool) -> None:
        self._solver, self._pulsed = solver, pulsed
        self._clean_noise = 0.0  # Of the last look that was examined, without its interference.
        self._settled = False  # Whether that look had none, or only the known carriers.
        self._unexamined = 0
        self._carriers: list[float] = []
        self._known: KnownCarriers | None = None
        self.jammed = np.zeros(BANDS, int)

    def __call__(self, look: np.ndarray, weights: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
        """From a look with its weights and its noise power, to those that it would have had with no interference."""
        if not 0 < noise < np.inf or not self._solver.spare_share:
            return weights, noise
        self._unexamined += 1
        if self._settled and self._unexamined < _ROUTINE:
            quick_weights, quick_noise = self._known.remove(look, weights, noise) if self._known else (weights, noise)
            if quick_noise <= _RISE * self._clean_noise:
                self._clean_noise = min(self._clean_noise, _RISE * quick_noise)
                return quick_weights, max(quick_noise, 0.0)
        if noise * len(look) <= _HARMLESS * _energy(self._solver.by_column(weights)):
            return weights, noise
        self._unexamined = 0
        cleaned_weights, cleaned_noise, narrow = self._clean(look, weights, noise)
        # A packet may cover a whole look, so the noise that passes for clean rises only by steps.
        ceiling = _FASTEST_RISE * self._clean_noise if self._clean_noise > 0 else np.inf
        self._clean_noise = min(cleaned_noise, noise, ceiling)
        if not cleaned_noise < _WORTHWHILE * noise:
            self._settled, self._known = True, None
            return weights, noise
        self._note(narrow, _energy(self._solver.by_column(cleaned_weights)))
        return cleaned_weights, cleaned_noise

    def _note(self, narrow: Narrow, channel_energy: float) -> None:
        """Count the bands that were jammed, and get to know the carriers that have come twice."""
        size = len(narrow.samples)
        if narrow.found:
            energies = np.abs(scipy.fft.fft(narrow.samples)) ** 2 / size
            self.jammed += np.bincount(np.arange(size) * BANDS // size, energies, BANDS) > _JAMMED * channel_energy
        carriers, self._carriers = self._carriers, narrow.carriers
        self._settled = narrow.pure and are_the_same(carriers, narrow.carriers, size)
        if not (self._settled and carriers):
            self._known = None
        elif not (self._known and are_the_same(self._known.cycles, carriers, size)):
            self._known = KnownCarriers(self._solver, narrow.carriers)

    def _clear_part(self, weights: np.ndarray, noise: float) -> np.ndarray:
        """The weights of the columns that stand out. The others hold much of the interference, and would hide it."""
        clear = weights.copy()
        columns = self._solver.by_column(clear)
        white = self._solver.weight_noise.sum(axis=1)
        levels = np.sum(np.abs(columns) ** 2, axis=1) / white
        empty = np.clip(np.median(levels), noise, _MOST_ABSORBED * noise)
        columns[levels < _CLEAR * empty] = 0
        return clear

    def _clean(self, look: np.ndarray, weights: np.ndarray, noise: float) -> tuple[np.ndarray, float, Narrow]:
        solver = self._solver
        # Where the waveform fills only a part of the band, its own remains could pass for a station.
        cut_stations = not solver.ridge
        edge = len(look) // len(solver.fitted)
        narrow = Narrow(np.zeros_like(look), [], pure=True)
        packets = np.zeros(len(look), bool)
        # What stands out of the look itself is taken first, since the fit would make a false channel of it.
        obvious = _OBVIOUS * _energy(look)
        if noise * len(look) > obvious:
            narrow = narrow_part(look, obvious, cut_stations)
        if narrow.found:
            weights, noise = solver.fit_one(look - narrow.samples)
        for done in range(_MOST_ROUNDS):
            before, clear = noise, self._clear_part(weights, noise)
            model = solver.synthesise(clear)
            residual = look - model
            # What the model lacks of the channel is in the residual too, and must not pass for a station.
            lacking = _energy(solver.by_column(weights - clear)) - noise * solver.weight_noise.sum()
            harmless, tails = max(_HARMLESS * _energy(model), lacking), _TAILS * _energy(model)
            narrow = narrow_part(np.where(packets, narrow.samples, residual), harmless, cut_stations, tails, edge)
            rest = look - narrow.samples
            if not self._pulsed:
                packets = find_packets(rest, residual - narrow.samples)
            if packets.any():
                weights, noise = bridge(solver, rest, packets, (clear, model) if done else None)
            elif done or narrow.found:
                weights, noise = solver.fit_one(rest)
            as_clean_as_before = done and noise < _RISE * self._clean_noise
            if noise > _SETTLED * before or as_clean_as_before:
                break
        return weights, noise, narrow


def _energy(values: np.ndarray) -> float:
    return float(np.vdot(values, values).real)
