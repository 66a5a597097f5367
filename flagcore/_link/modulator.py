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
    """Makes a link's frames one at a time, for a stream with no end.

    `send` queues a packet, and `frame` gives the next frame's samples. A frame with no packet to carry is idle: it has
    the same power, and tells the receiver how many packets have been sent. The first two frames are always idle, and
    a stream should end with one. Calls from several threads are taken one at a time. A copy goes on from where the
    original stands.

    Parameters
    ----------
    sequences, modulation, sequence, amplitude, oversample
        As in `modulate`.

    Attributes
    ----------
    frame_samples : int
        The size of each frame: the set's length times `oversample`.

    Examples
    --------
    >>> import flagcore
    >>> sender, receiver = flagcore.Modulator("radio4096"), flagcore.Demodulator("radio4096")
    >>> sender.send(b"hello")
    >>> [receiver.process(sender.frame()) for _ in range(4)]
    [[], [], [], [b'hello']]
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
    """Lay packets, as coded data, over a continuous Flag. `Demodulator` gives them back.

    Each period of the Flag is a frame, with one codeword of a rate-1/2 LDPC code on top of it. The Flag is the pilot,
    and has 36 % of the power. Packets run on from one frame into the next, each with its size and its CRC-32.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        A periodic set of Flags of 1000 to 65536 samples, such as "radio4096".
    packets : list of bytes
        Each of 0 to 65531 bytes. A larger one raises FlagError.
    modulation : "qpsk" or "16qam"
        For about 0.95 or 1.9 payload bits a symbol.
    sequence : int
        The sequence of the set that is the pilot.
    amplitude : float
        The highest that a symbol can be, where full scale is 1.
    oversample : int
        Samples to a symbol. Above 1, the pulse is a root raised cosine with a roll-off of 0.25.

    Returns
    -------
    ndarray of complex64, shape (count,)
        Whole frames: two idle ones, on which a receiver locks, then the data, and then one more idle frame.

    Examples
    --------
    >>> import flagcore
    >>> samples = flagcore.modulate("radio4096", [b"one", b"two"], modulation="16qam")
    >>> samples.shape
    (16384,)
    >>> flagcore.Demodulator("radio4096").process(samples)
    [b'one', b'two']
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
