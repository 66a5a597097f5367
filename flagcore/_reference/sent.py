"""All that the search needs to know of one frame of what was sent."""

import math

import numpy as np

from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, joined, squared, take, total
from .._echo.waveforms import BLOCK, PHASES
from .._radio.calibration import Calibration
from .ambiguity import MeanAmbiguity
from .band import Band, low_pass
from .cut import Cut
from .midpoints import fill_midpoints
from .overlap_save import OverlapSave

# The fit takes an echo's energy to be the same at every delay. A burst that only just reaches into the searched samples
# breaks that, and the major cycles would diverge from a ratio of 2. So such a frame counts as silent.
_MOST_ENERGY_RATIO = 1.6


@inner_kernel
def _sum_powers(planes: np.ndarray, first: int, segment: int, out: np.ndarray) -> None:
    for index in range(len(out)):
        powers = every(0.0)
        for n in range(first + index * segment, first + (index + 1) * segment, LANES):
            powers += squared(take(planes, n))
        out[index] = total(powers)


@inner_kernel
def _fill_gram(first_column: np.ndarray, start: np.ndarray, end: np.ndarray, out: np.ndarray) -> None:
    """With each step along a diagonal, the sum loses a product at its `start` and gains one at its `end`."""
    for n, value in enumerate(first_column):
        out[0, n] = value
    for column in range(1, len(out)):
        before, own = out[column - 1, column - 1 :], out[column, column:]
        lost, gained = start[column - 1 :], end[column - 1 :]
        for n in range(len(own)):
            own[n] = before[n] - lost[n].conjugate() * lost[0] + gained[n].conjugate() * gained[0]


class Sent:
    """The frame behind the band's filter. An echo has unit energy in the searched samples.

    `tables` and `planes` are those of a `Reference`, and begin with the frame's first sample. `taps` is loaded with the
    echo at the last tap, so that its tap k has the delay `last_tap` - k. `gram` holds the lower triangle of those taps'
    inner products. With a `calibration`, the frame has also passed through the radio's first channel.
    """

    def __init__(self, cut: Cut, dopplers: float, calibration: Calibration | None = None) -> None:
        self._cut = cut
        self._is_calibrated = calibration is not None
        late, response = (calibration.delay - cut.offset, calibration.responses[0]) if calibration else (0.0, None)
        on_time_and_half_late = [low_pass(cut.reach, late + more, response) for more in (0.0, 0.5)]
        self._band = Band(cut, 0, cut.span // LANES * LANES, on_time_and_half_late)
        self.taps = OverlapSave(cut.size, cut.taps)
        self.period = cut.span + self.taps.block  # The frame, and then silence.
        self.tables = aligned((1, PHASES, 2, self.period + BLOCK + 16))
        self.planes = aligned((1, 2, *self.tables.shape[2:]))
        self.gram = np.zeros((cut.taps, cut.taps), complex, order="F")
        self.ends = np.zeros((2, cut.taps), complex)  # Each tap's first searched sample, and the one after its last.
        self.ambiguity = MeanAmbiguity(cut, dopplers)
        self._powers = np.zeros(cut.size // cut.segment)
        self.serial = 0  # Counts the frames.
        self.gain = 1.0  # Of the tables, over the frame times 2^`exponent`.
        self.energy = 0.0  # Of the whole frame with that gain, and with the edges of its band.

    def load(self, frame: np.ndarray, exponent: int) -> bool:
        """Returns whether enough was sent for a search. If not, nothing here holds."""
        cut, whole_delays = self._cut, self.tables[0, 0]
        self.serial += 1
        energy = self._band.load(frame, exponent)
        self._band.write(whole_delays)
        _sum_powers(whole_delays, cut.reach + cut.taps // 2, cut.segment, self._powers)
        searched_energy = float(self._powers.sum())
        if not searched_energy > np.finfo(np.float32).eps * energy:
            return False
        self.gain = 1 / math.sqrt(searched_energy)
        self.energy = cut.span / cut.size if self._is_calibrated else energy / searched_energy
        whole_delays *= np.float32(self.gain)

        self._measure_gram()
        energies = self.gram.diagonal().real
        if energies.max() > _MOST_ENERGY_RATIO * energies.min():
            return False
        self._band.write(self.tables[0, PHASES // 2], which=1, gain=self.gain)
        fill_midpoints(self.tables[0])
        self.planes[:] = self.tables[:, :: PHASES // 2]
        self.ambiguity.renew(self.gram, self._powers / searched_energy)
        return True

    def _measure_gram(self) -> None:
        cut, planes = self._cut, self.tables[0, 0]
        self.taps.load(planes, cut.reach)
        self.ends[:] = [joined(planes[:, first:], cut.taps) for first in (cut.reach, cut.reach + cut.size)]
        _fill_gram(self.taps.correlate(planes, cut.reach), *self.ends, self.gram.T)
