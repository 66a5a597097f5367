import collections
import math
from typing import Any

import numpy as np
import pmt
from gnuradio import blocks, gr

from flagcore import PreambleDetector, SequenceSet, load
from flagcore.support import PathLike, whole

from ._block import LARGE_BUFFER, WORK_DONE, Block, guarded

_START, _POWER, _PHASE, _TIME, _GAIN, _FREQUENCY, _SNR, _ROW = map(
    pmt.intern, ("corr_start", "corr_est", "phase_est", "time_est", "amp_est", "freq_est", "snr_est", "sequence")
)
_RUN = 64  # Samples that share one coarse turn of the correction.


class preamble_detector(gr.hier_block2):
    """Passes a complex stream on, `delay` samples later, and tags each preamble as `corr_est_cc` does.

    The tag `corr_start` lies on the sample before the preamble's start, and the others `mark_delay` samples after that
    one. They include `phase_est` in radians, `freq_est`, which is the CFO in radians per sample, and `snr_est` in dB.
    With `correct`, the block removes the newest estimates of CFO, phase and gain from the stream, and the tags describe
    the corrected stream. The other arguments are those of `flagcore.PreambleDetector`.

    Examples
    --------
    >>> packet = np.r_[np.zeros(1000), flagcore.preamble("preamble256"), np.zeros(1000)]
    >>> graph, sink = gr.top_block(), blocks.vector_sink_c()
    >>> graph.connect(blocks.vector_source_c(packet), flag.preamble_detector("preamble256"), sink)
    >>> graph.run()
    >>> sum(str(tag.key) == "corr_start" for tag in sink.tags())
    1
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        max_offset: float = 0.125,
        pfa: float = 1e-9,
        oversample: int = 1,
        correct: bool = False,
        mark_delay: int = 1,
    ) -> None:
        flags = load(sequences)
        core = PreambleDetector(flags, max_offset, pfa, oversample)
        length = flags.length * int(oversample)
        mark_delay = whole("mark_delay", mark_delay, 0, 2 * length)
        stream = gr.io_signature(1, 1, gr.sizeof_gr_complex)
        gr.hier_block2.__init__(self, "flag_preamble_detector", stream, stream)
        self.delay = core.delay
        # A Python block cannot ask its input whether the stream has ended, but it can ask a block that it knows.
        inlet = blocks.copy(gr.sizeof_gr_complex)
        self._tagger = preamble_tagger(core, inlet, length, flags.count > 1, bool(correct), mark_delay)
        self.connect(self, inlet, self._tagger, self)

    @property
    def error(self) -> Exception | None:
        """The exception that ended the flowgraph, or None."""
        return self._tagger.error


class DelayLine:
    """It starts full of zeros."""

    def __init__(self, delay: int) -> None:
        self._ring = np.zeros(delay, np.complex64)
        self._oldest = 0

    def shift(self, given: np.ndarray, out: np.ndarray) -> None:
        held = min(len(given), len(self._ring))
        out[held:] = given[: len(given) - held]
        newest = given[len(given) - held :]
        before_wrap = self._ring[self._oldest :][:held]
        split = len(before_wrap)
        out[:split] = before_wrap
        out[split:held] = self._ring[: held - split]
        before_wrap[:] = newest[:split]
        self._ring[: held - split] = newest[split:]
        self._oldest = (self._oldest + held) % len(self._ring)


class Correction:
    """Turns the stream back and scales it, from each preamble's start to the next one's."""

    def __init__(self) -> None:
        # From which sample on, the gain there, and the radians a sample to take out. The first is in force.
        self.changes = collections.deque([(0, 1 + 0j, 0.0)])

    def apply(self, samples: np.ndarray, position: int) -> None:
        """In place, on samples that begin at `position` in the stream."""
        while len(samples):
            while len(self.changes) > 1 and self.changes[1][0] <= position:
                self.changes.popleft()
            since, gain, frequency = self.changes[0]
            some = samples[: self.changes[1][0] - position] if len(self.changes) > 1 else samples
            run, within = divmod(position - since, _RUN)
            runs = np.arange(run, run + math.ceil((within + len(some)) / _RUN))
            coarse = (gain * np.exp(-1j * _RUN * frequency * runs)).astype(np.complex64)
            fine = np.exp(-1j * frequency * np.arange(_RUN)).astype(np.complex64)
            some *= (coarse[:, None] * fine).ravel()[within : within + len(some)]
            samples = samples[len(some) :]
            position += len(some)


class preamble_tagger(Block, gr.basic_block):
    """Does the work of `preamble_detector`. It holds the delayed samples and tags itself, and counts its own output,
    since `lock` and `unlock` empty GNU Radio's buffers and restart its counts.
    """

    def __init__(
        self, core: PreambleDetector, inlet: Any, length: int, tags_row: bool, correct: bool, mark_delay: int
    ) -> None:
        gr.basic_block.__init__(self, "flag_preamble_tagger", [np.complex64], [np.complex64])
        self._core = core
        self._inlet = inlet
        self._length = length
        self._tags_row = tags_row
        self._correct = correct
        self._mark_delay = mark_delay
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self._begin()
        self._on_stop()

    def _begin(self) -> None:
        self._core.finish()
        self._line = DelayLine(self._core.delay)
        self._correction = Correction()
        self._position = 0  # The samples that have been put out.
        self._tags: list[tuple[int, Any, Any, Any]] = []  # Position, key, value and source, of those not yet put out.
        self._tail: int | None = None  # The samples still to put out, once the input has ended.

    def _set_multiple(self, items: int) -> None:
        self.set_output_multiple(items)
        self._inlet.set_output_multiple(items)

    def _on_stop(self) -> None:
        self._set_multiple(LARGE_BUFFER // 4)  # This enlarges the buffers on both sides, at the next start.

    def _on_start(self, rewired: bool) -> None:
        self._set_multiple(1)  # Left as it was, it would strand the stream's tail.
        self._looked_again = False
        if not rewired or self._tail == 0:
            self._begin()

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """Once the input has ended, the scheduler is to go on calling with none."""
        return [0 if self._tail is not None or self._inlet.detail().done() else 1]

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        out = output_items[0]
        given = input_items[0][: len(out)]
        if self._tail is None and len(given):
            self._take(given)
            return self._put_out(given, out[: len(given)])
        if not self._looked_again:  # The last samples may have come after the scheduler looked for them.
            self._looked_again = True
            return 0
        if self._tail is None:
            self._note(self._core.finish())
            self._tail = self._core.delay
        if not self._tail:
            return WORK_DONE
        count = min(self._tail, len(out))
        self._tail -= count
        return self._put_out(np.zeros(count, np.complex64), out[:count])

    def _take(self, given: np.ndarray) -> None:
        shift = self._position + self._core.delay - self.nitems_read(0)
        for tag in self.get_tags_in_window(0, 0, len(given)):
            self._tags.append((tag.offset + shift, tag.key, tag.value, tag.srcid))
        self._note(self._core.process(given))
        self.consume(0, len(given))

    def _note(self, found: np.ndarray) -> None:
        """Queue the tags and the correction of these preambles."""
        source, number = self.alias_pmt(), pmt.from_double
        for start, cycles, phase, amplitude, snr_db, row in found.tolist():
            late = start - round(start)
            nearest = round(start) + self._core.delay
            frequency = 2 * math.pi * cycles
            phase -= frequency * late  # At the nearest sample.
            if self._correct:
                self._correction.changes.append(
                    (nearest, complex(math.cos(phase), -math.sin(phase)) / amplitude, frequency)
                )
                phase, frequency, amplitude = 0.0, 0.0, 1.0
            mark = nearest - 1 + self._mark_delay
            power = number((amplitude * self._length) ** 2)
            self._tags += [
                (nearest - 1, _START, power, source),
                (mark, _POWER, power, source),
                (mark, _PHASE, number(math.remainder(phase + frequency * (mark - nearest), 2 * math.pi)), source),
                (mark, _TIME, number(late), source),
                (mark, _GAIN, number(1 / amplitude), source),
                (mark, _FREQUENCY, number(frequency), source),
                (mark, _SNR, number(snr_db), source),
            ]
            if self._tags_row:
                self._tags.append((mark, _ROW, pmt.from_long(row), source))

    def _put_out(self, given: np.ndarray, out: np.ndarray) -> int:
        self._line.shift(given, out)
        if self._correct:
            self._correction.apply(out, self._position)
        shift = self.nitems_written(0) - self._position
        self._position = end = self._position + len(out)
        add = self.gateway.add_item_tag
        for position, key, value, source in self._tags:
            if position < end:
                add(0, position + shift, key, value, source)
        self._tags = [tag for tag in self._tags if tag[0] >= end]
        return len(out)
