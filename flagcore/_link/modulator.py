"""The link's transmitter."""

from collections.abc import Iterable

import numpy as np

from .._common.checks import FlagError, one_of, real, require_memory
from .._common.stateful import Stateful, serialised
from .._sequences.sets import AMPLITUDE, Sequences, check_oversample, load
from .constellations import CONSTELLATIONS, Qam16
from .layout import DATA_AMPLITUDE, Layout
from .packets import Packer, check_packet
from .pulse import PulseFilter

_LEAD_FRAMES = 2  # Idle ones. A receiver may miss the first, and still learn the channel before the data.


class Modulator(Stateful):
    """Makes a link's frames one at a time, for a stream with no end. The arguments are those of `modulate`.

    `send` queues a packet, and `frame` gives the next frame's samples. A frame with no packet to carry is idle: it has
    the same power, and tells the receiver how many packets have been sent. The first two frames are always idle.
    """

    def __init__(
        self,
        sequences: Sequences,
        modulation: str = "qpsk",
        *,
        sequence: int = 0,
        amplitude: float = AMPLITUDE,
        oversample: int = 1,
    ) -> None:
        self._layout = Layout(load(sequences), sequence)
        self._modulation = one_of("modulation", modulation, CONSTELLATIONS)
        highest = float(np.abs(self._layout.pilot).max()) + DATA_AMPLITUDE * Qam16.PEAK
        self._gain = real("amplitude", amplitude, 0, 1) / highest
        oversample = check_oversample(oversample, self._layout.length)
        self._pulse = PulseFilter(up=oversample)
        self._packer = Packer()
        self.frame_samples = self._layout.length * oversample

    @property
    def waiting(self) -> int:
        """Bytes that are queued and in no frame yet, with each packet's size and CRC."""
        return self._packer.waiting

    @serialised
    def send(self, packet: bytes) -> None:
        """Queue a packet of up to 65531 bytes. A larger one raises FlagError."""
        self._packer.add(check_packet(packet))

    @serialised
    def frame(self) -> np.ndarray:
        """The next `frame_samples` samples, in complex64."""
        idle = self._packer.frames < _LEAD_FRAMES or not self.waiting
        modulation = "qpsk" if idle else self._modulation
        mapping = self._layout.mappings[modulation]
        data = mapping.symbols(self._packer.message(mapping.message_bytes, idle))
        symbols = self._layout.pilot + DATA_AMPLITUDE * self._layout.frame(modulation, data)
        return self._pulse(self._gain * symbols)


def modulate(
    sequences: Sequences,
    packets: Iterable[bytes],
    modulation: str = "qpsk",
    *,
    sequence: int = 0,
    amplitude: float = AMPLITUDE,
    oversample: int = 1,
) -> np.ndarray:
    """The complex64 samples that carry `packets` to a `Demodulator`, in whole frames: two idle, the data, and one idle.

    `sequences` is a periodic set of Flags, its path or its built-in name, and its row `sequence` is the pilot.
    `packets` is a list of bytes, each of up to 65531. `modulation` is "qpsk" or "16qam", for about 0.95 or 1.9 bits a
    symbol. No symbol is higher than `amplitude`, where full scale is 1. With `oversample` samples to a symbol, the
    pulse is a root raised cosine with a roll-off of 0.25.
    """
    modulator = Modulator(sequences, modulation, sequence=sequence, amplitude=amplitude, oversample=oversample)
    if isinstance(packets, bytes | bytearray | str) or not isinstance(packets, Iterable):
        raise FlagError(f"packets must be a list of bytes, not {type(packets).__name__}")
    for packet in packets:
        modulator.send(packet)
    samples_to_a_byte = 10 * oversample  # At most. They are held twice while the frames are joined.
    require_memory(2 * np.complex64().nbytes * samples_to_a_byte * modulator.waiting, "modulating these packets")

    frames = [modulator.frame() for _ in range(_LEAD_FRAMES)]
    while modulator.waiting:
        frames.append(modulator.frame())
    frames.append(modulator.frame())
    return np.concatenate(frames)
