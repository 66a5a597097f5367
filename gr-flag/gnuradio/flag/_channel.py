import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore._checks import positive, real
from flagcore._radio.oversampling import check_oversample
from flagcore._recordings.recording import Gap
from flagcore._sets import Sequences, check_period, load
from flagcore._simulate.channel import Channel
from flagcore._simulate.radio import Radio
from flagcore._simulate.targets import Targets
from flagcore._units import Scale

from ._block import Block, guarded
from ._messages import from_time


class channel(Block, gr.basic_block):
    """Echoes of the transmitter's stream, in noise, tagged as a UHD source tags them.

    Each target is (range in metres, velocity in m/s, SNR in dB). The other keywords are the radio's faults,
    as in docs/radios.md. The block works on whole periods, so the stream must begin with a frame.
    """

    def __init__(
        self,
        sequences: Sequences,
        targets: Sequence[tuple[float, float, float]] = (),
        *,
        sample_rate: float,
        carrier: float,
        move: bool = False,
        noise_db: float = -50.0,
        noiseless: bool = False,
        seed: int = 0,
        period: int | None = None,
        oversample: int = 1,
        bursts: bool = False,
        start_time: float = 0.0,
        **faults: Any,
    ) -> None:
        flags = load(sequences)
        period = check_period(flags, period)
        oversample = check_oversample(oversample, period)
        self._rate, self._carrier = positive("sample_rate", sample_rate), positive("carrier", carrier)
        self._start_time = real("start_time", start_time, 0, 1e15)
        noise = 10 ** (real("noise_db", noise_db, -200, 200) / 10)
        self._model = Channel(flags, period, oversample, noise, noiseless, seed, Radio(**faults))
        self._targets = Targets(Scale.of(flags.length, sample_rate, carrier, oversample), flags.max_delay, move)
        self._targets.set(targets)
        gr.basic_block.__init__(self, "flag_channel", [np.complex64], [np.complex64])
        self._sent = np.zeros((1, self._model.size), np.complex64)
        self._wanted, self._filled = flags.frame_length * oversample if bursts else self._model.size, 0
        self._ready: collections.deque[np.ndarray | Gap] = collections.deque()
        self._index, self._tag_next = 0, True  # The next output sample's place on the radio's clock.
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.set_relative_rate(self._model.size / self._wanted)

    def start(self) -> bool:
        """A stop or a lock has emptied the buffers, and the transmitter begins a frame again."""
        self._index += sum(piece.samples if isinstance(piece, Gap) else len(piece) for piece in self._ready)
        self._ready.clear()
        self._filled, self._tag_next = 0, True
        return True

    def set_targets(self, targets: Sequence[tuple[float, float, float]]) -> None:
        """Takes effect from the next frame."""
        self._targets.set(targets)

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._ready else 1]

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        samples, out, taken, made = input_items[0], output_items[0], 0, 0
        while made < len(out) and (self._ready or taken < len(samples)):
            if not self._ready:
                taken += self._take(samples[taken:])
            elif isinstance(piece := self._ready.popleft(), Gap):
                self._index, self._tag_next = self._index + piece.samples, True
            else:
                if self._tag_next:
                    self._tag(self.nitems_written(0) + made)
                count = min(len(piece), len(out) - made)
                out[made : made + count] = piece[:count]
                made, self._index = made + count, self._index + count
                if count < len(piece):
                    self._ready.appendleft(piece[count:])
        self.consume(0, taken)
        return made

    def _take(self, samples: np.ndarray) -> int:
        samples = samples[: self._wanted - self._filled]
        self._sent[0, self._filled : self._filled + len(samples)] = samples
        self._filled = (self._filled + len(samples)) % self._wanted
        if not self._filled:
            received = self._model(self._sent, self._targets.step(self._model.size / self._rate))
            self._ready.extend(self._model.radio.deliver(received, self._index))
        return len(samples)

    def _tag(self, offset: int) -> None:
        self.add_item_tag(0, offset, pmt.intern("rx_time"), from_time(self._start_time, self._index / self._rate))
        self.add_item_tag(0, offset, pmt.intern("rx_rate"), pmt.from_double(self._rate))
        self.add_item_tag(0, offset, pmt.intern("rx_freq"), pmt.from_double(self._carrier))
        self._tag_next = False
