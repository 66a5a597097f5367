"""The range-Doppler map of one pulse, by a bank of matched filters."""

import math

import numpy as np
import scipy.fft

from .._common.checks import OptionError
from .cfar import first_gates, span_at
from .code import Code

_STEPS = 2  # Of the map, in each gate.
_DOPPLER_STEP = 0.25  # Cycles. With those steps, a peak between cells loses 1.1 dB at the most.
_MOST_CELLS = 2**24
_LEAST_RECEIVED = 0.05  # Of a code's energy. Less of it says nothing of where an echo began.


class Map:
    """For pulses of so many `gates`, and Dopplers up to `fastest`."""

    def __init__(self, code: Code, gates: int, fastest: float) -> None:
        width = len(code.times)
        self._size = scipy.fft.next_fast_len(gates + width)
        filters = 2 * math.ceil(fastest / _DOPPLER_STEP) + 1
        if (cells := _STEPS * filters * self._size) > _MOST_CELLS:
            problem = f"gives a map of {cells} cells for each pulse, over {_MOST_CELLS}: lower it, or give fewer gates"
            raise OptionError("max_doppler_hz", problem)
        self._dopplers = np.linspace(-fastest, fastest, filters)
        fractions = np.arange(_STEPS) / _STEPS
        copies = code.delayed(fractions)
        replicas = (code.turns(self._dopplers)[:, None] * copies).astype(np.complex64)
        self._filters = scipy.fft.fft(replicas[..., ::-1].conj(), self._size)
        self._delays = np.arange(self._size) - code.times[-1] + fractions[:, None]  # [fraction, output]

        received = scipy.fft.irfft(
            scipy.fft.rfft(np.abs(copies[:, ::-1]) ** 2, self._size) * scipy.fft.rfft(np.ones(gates), self._size),
            self._size,
        )
        overlaps = (1 - code.length <= self._delays) & (self._delays <= gates - 1) & (received > _LEAST_RECEIVED)
        self._gains = overlaps / np.maximum(received, _LEAST_RECEIVED)
        self.span = min(span_at(code), gates)
        self._firsts = first_gates(code, self._delays, self.span, gates)

    def peak(self, pulse: np.ndarray, free: np.ndarray, ratio: float, least: float) -> tuple[float, float] | None:
        """The delay and Doppler of the highest cell that is over `least`, and `ratio` times its gates' mean power.

        `free` is the share of each gate's noise that is still in the pulse.
        """
        outputs = np.abs(scipy.fft.ifft(self._filters * scipy.fft.fft(pulse.astype(np.complex64), self._size)))
        energies = outputs.max(axis=0).astype(float) ** 2 * self._gains
        powers = self._in_spans(np.abs(pulse) ** 2) / np.maximum(self._in_spans(free), 1)
        energies[energies <= np.maximum(ratio * powers, least)] = 0
        fraction, output = np.unravel_index(energies.argmax(), energies.shape)
        if not energies[fraction, output]:
            return None
        return self._delays[fraction, output], self._dopplers[outputs[:, fraction, output].argmax()]

    def _in_spans(self, values: np.ndarray) -> np.ndarray:
        gathered = np.concatenate([[0], np.cumsum(values)])
        return gathered[self._firsts + self.span] - gathered[self._firsts]
