import collections
import itertools
import math

import numpy as np
import pmt
from gnuradio import gr

from flagcore import PreambleDetector, SequenceSet, load
from flagcore._common.files import PathLike

from ._block import LARGE_BUFFER, Block, guarded

_KEYS = [
    pmt.intern(key) for key in ("corr_start", "corr_est", "phase_est", "time_est", "amp_est", "freq_est", "snr_est")
]
_ROW = pmt.intern("sequence")
_RUN = 64  # Samples that share one coarse turn of the correction.


class preamble_detector(Block, gr.sync_block):
    """Passes its input on, `delay` samples later, and tags the start of each preamble as `corr_est_cc` does.

    The arguments are those of flagcore.PreambleDetector. With `correct`, the stream is turned back and scaled by the
    newest estimates, and the tags describe the corrected stream.
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        max_offset: float = 0.125,
        pfa: float = 1e-9,
        oversample: int = 1,
        correct: bool = False,
    ) -> None:
        flags = load(sequences)
        self._core = PreambleDetector(flags, max_offset, pfa, oversample)
        self._length, self._several, self._correct = flags.length * int(oversample), flags.count > 1, bool(correct)
        self.delay = self._core.delay
        gr.sync_block.__init__(self, "flag_preamble_detector", [np.complex64], [np.complex64])
        self.set_history(self.delay + 1)
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.set_output_multiple(LARGE_BUFFER // 4)  # This enlarges the buffers on both sides.

    def _on_start(self, rewired: bool) -> None:
        self.set_output_multiple(1)  # Left as it was, it would strand the stream's tail.
        self._core.finish()
        self._done = 0
        # From which output sample on, the gain there, and the frequency to take out. The first is in force.
        self._turns = collections.deque([(0, 1 + 0j, 0.0)])

    @guarded
    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        given, out = input_items[0], output_items[0]
        for tag in self.get_tags_in_window(0, 0, len(out)):
            self.add_item_tag(0, tag.offset + self.delay, tag.key, tag.value, tag.srcid)
        if len(found := self._core.process(given[self.delay : self.delay + len(out)])):
            self._tag(found, self.nitems_written(0) - self._done)
        if self._correct:
            self._turn_back(given, out)
        else:
            out[:] = given[: len(out)]
        self._done += len(out)
        return len(out)

    def _tag(self, found: np.ndarray, origin: int) -> None:
        nearest = np.rint(found["start"])
        late, frequency, amplitude = found["start"] - nearest, 2 * np.pi * found["frequency"], found["amplitude"]
        turn, places = np.exp(1j * (found["phase"] - frequency * late)), (nearest.astype(int) + self.delay).tolist()
        if self._correct:
            self._turns.extend(zip(places, (1 / (amplitude * turn)).tolist(), frequency.tolist(), strict=True))
            turn, frequency, amplitude = np.ones(len(found)), np.zeros(len(found)), np.ones(len(found))
        power = (amplitude * self._length) ** 2
        values = np.stack([power, power, np.angle(turn), late, 1 / amplitude, frequency, found["snr_db"]], axis=1)
        add, source = self.gateway.add_item_tag, self.alias_pmt()
        offsets, tags = np.repeat(np.add(places, origin), len(_KEYS)), map(pmt.from_double, values.ravel().tolist())
        list(map(add, itertools.repeat(0), offsets.tolist(), itertools.cycle(_KEYS), tags, itertools.repeat(source)))
        for place, row in zip(places, found["sequence"].tolist(), strict=True) if self._several else ():
            add(0, origin + place, _ROW, pmt.from_long(row), source)

    def _turn_back(self, given: np.ndarray, out: np.ndarray) -> None:
        turns, first = self._turns, 0
        while first < len(out):
            while len(turns) > 1 and turns[1][0] <= self._done + first:
                turns.popleft()
            place, gain, frequency = turns[0]
            end = min(turns[1][0] - self._done, len(out)) if len(turns) > 1 else len(out)
            run, within = divmod(self._done + first - place, _RUN)
            runs = np.arange(run, run + math.ceil((within + end - first) / _RUN))
            coarse = (gain * np.exp(-1j * _RUN * frequency * runs)).astype(np.complex64)
            gains = np.outer(coarse, np.exp(-1j * frequency * np.arange(_RUN)).astype(np.complex64)).ravel()
            np.multiply(given[first:end], gains[within : within + end - first], out=out[first:end])
            first = end
