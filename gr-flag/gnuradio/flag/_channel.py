import collections
import inspect
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from flagcore import OptionError, SequenceSet, Simulator, load
from flagcore.support import PathLike, joined, positive, real

from ._block import Block, guarded
from ._messages import from_columns, from_time


def _is_default(value: Any, default: Any) -> bool:
    return not len(value) if isinstance(value, str | list | tuple | np.ndarray) else value == default


def _in_metres(targets: Any) -> Any:
    """The block's tuples as the simulator's dicts."""
    if isinstance(targets, str | Mapping) or not isinstance(targets, Iterable):
        raise OptionError("targets", f"must be a list of (range, velocity, snr_db), not {targets!r}")
    targets = [tuple(each) if isinstance(each, Iterator) else each for each in targets]
    for target in targets:
        if not isinstance(target, Mapping) and (not hasattr(target, "__len__") or len(target) not in (3, 4)):
            raise OptionError("targets", f"must be a list of (range, velocity, snr_db), not {targets!r}")
    names = ("range_m", "velocity_mps", "snr_db", "angle_deg")
    return [each if isinstance(each, Mapping) else dict(zip(names, each, strict=False)) for each in targets]


class channel(Block, gr.basic_block):
    """A simulated radio channel: echoes of the transmitter's stream in noise, tagged as a UHD source tags them.

    There is a complex input for each transmit antenna, and an output for each receive antenna. The block works on whole
    periods, so its input must begin with a frame. The message port `truth` gives the targets of each frame, in records
    like the detections.

    Parameters
    ----------
    sequences : SequenceSet, path or str
        The transmitter's set, its file or a built-in name.
    targets : list
        Each is (range in metres, velocity in m/s, SNR in dB), with an optional angle in degrees, or a dict as for
        `flagcore.Simulator`.
    sample_rate, carrier : float
        In Hz.
    noise_db : float
        The noise power per sample, with full scale as 0 dB.
    bursts : bool
        Set this if the transmitter has it set.
    start_time : float
        The first `rx_time`, in seconds.
    **options
        Any other keyword of `flagcore.Simulator`. With `replay`, the input also passes through a measured channel. It
        may then be any signal, and keeps its level.

    Examples
    --------
    >>> channel = flag.channel("n1024", [(900, 25, 30)], sample_rate=2e6, carrier=24e9)
    >>> channel.set_targets([{"range_m": 600, "velocity_mps": -10, "snr_db": 30}])
    """

    def __init__(
        self,
        sequences: SequenceSet | PathLike,
        targets: Sequence[Any] = (),
        *,
        sample_rate: float,
        carrier: float,
        noise_db: float = -50.0,
        bursts: bool = False,
        start_time: float = 0.0,
        **options: Any,
    ) -> None:
        flags, known = load(sequences), inspect.signature(Simulator).parameters
        self._rate, self._carrier = positive("sample_rate", sample_rate), positive("carrier", carrier)
        self._start_time = real("start_time", start_time, 0, 1e15)
        # Companion passes every option. One that is left at its default must not override a preset.
        options = {
            name: value
            for name, value in options.items()
            if name not in known or not _is_default(value, known[name].default)
        }
        self._model = Simulator(
            flags, _in_metres(targets), sample_rate=sample_rate, carrier=carrier, noise_db=noise_db, **options
        )
        self._sent = np.zeros((len(options.get("transmit_antennas", [0])), self._model.size), np.complex64)
        gr.basic_block.__init__(
            self, "flag_channel", [np.complex64] * len(self._sent), [np.complex64] * self._model.channels
        )
        self._wanted = flags.frame_length * int(options.get("oversample", 1)) if bursts else self._model.size
        self._ready: collections.deque[np.ndarray | float] = collections.deque()
        self._filled, self._index, self._tag_next = 0, 0.0, True  # `_index` is the next output's place on the clock.
        self._truth, self._truths = self._output("truth"), list[np.ndarray]()
        self.set_tag_propagation_policy(gr.TPP_DONT)
        self.set_relative_rate(self._model.size / self._wanted)

    def _on_start(self, rewired: bool) -> None:
        """A stop or a lock has emptied the buffers, and the transmitter begins a frame again."""
        self._index += sum(piece.shape[1] if isinstance(piece, np.ndarray) else piece for piece in self._ready)
        self._ready.clear()
        self._filled, self._tag_next, self._rewired = 0, True, rewired

    def set_targets(self, targets: Sequence[Any]) -> None:
        """Replace the targets, from the next frame on."""
        self._model.set_targets(_in_metres(targets))

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        return [0 if self._ready else 1] * ninputs

    @guarded
    def general_work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        waiting, room, taken, made = min(map(len, input_items)), min(map(len, output_items)), 0, 0
        while made < room and (self._ready or taken < waiting):
            if not self._ready:
                taken += self._take([each[taken:waiting] for each in input_items])
            elif not isinstance(piece := self._ready.popleft(), np.ndarray):
                self._index, self._tag_next = self._index + piece, True
            else:
                count = min(piece.shape[1], room - made)
                for port, out in enumerate(output_items):
                    out[made : made + count] = piece[port, :count]
                    if self._tag_next:
                        self._tag(port, self.nitems_written(port) + made)
                made, self._index, self._tag_next = made + count, self._index + count, False
                if count < piece.shape[1]:
                    self._ready.appendleft(piece[:, count:])
        if self._truths:
            truth, self._truths = joined(self._truths), []
            truth["time_s"] += self._start_time
            self.message_port_pub(self._truth, from_columns(truth))
        self.consume_each(taken)
        return made

    def _take(self, inputs: list[np.ndarray]) -> int:
        count = min(len(inputs[0]), self._wanted - self._filled)
        self._sent[:, self._filled : self._filled + count] = [each[:count] for each in inputs]
        self._filled = (self._filled + count) % self._wanted
        if not self._filled:
            self._ready.extend(self._model.step(self._sent))
            if self._connected(self._truth):
                self._truths.append(self._model.truth())
        return count

    def _tag(self, port: int, offset: int) -> None:
        self.add_item_tag(port, offset, pmt.intern("rx_time"), from_time(self._start_time, self._index / self._rate))
        self.add_item_tag(port, offset, pmt.intern("rx_rate"), pmt.from_double(self._rate))
        self.add_item_tag(port, offset, pmt.intern("rx_freq"), pmt.from_double(self._carrier))
        if self._rewired and not offset:  # For a detector that has just joined.
            self.add_item_tag(port, offset, pmt.intern("frame_start"), pmt.PMT_T)
