"""The link's receiver: lock, sound the channel, decode each frame, and put the packets together."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common.checks import FlagError, whole
from .._common.stateful import Rebuilt, advances, serialised
from .._compute.threads import on_one_thread
from .._echo.waveforms import Waveforms
from .._sequences.sets import Sequences, check_oversample, load
from .layout import Layout, Span
from .lock import Frame, Lock
from .modulator import modulate
from .packets import Unpacker
from .pulse import PulseFilter
from .scattering import Scattering
from .turbo import MOST_ROUNDS, Reception, TurboReceiver

_USUAL_DELAYS = 32
_MOST_DELAYS = 128
_MOST_DOPPLER = 64
_EASY_SWEEPS = 4  # A frame that the decoder mends in so few has several dB to spare.
_MOST_UNSOUNDED = 16  # Frames. The lock follows the channel at least so often.
_MEASURED_EVERY = 16  # Frames, for the status. To measure one costs more than to decode it.
_PIECE = 2**16  # Samples that are taken in at once, so that memory does not grow with the chunk.


class _Decoded(NamedTuple):
    frame: Frame
    receiver: TurboReceiver
    reception: Reception

    def channel(self) -> dict[str, float]:
        return {
            "snr_db": self.receiver.snr_db(self.frame.heard, self.reception),
            "carrier_offset": self.frame.carrier + self.receiver.spread.doppler_centre,
            "doppler_spread": self.receiver.spread.doppler_width,
        }


class Demodulator(Rebuilt):
    """Gives back the packets that `modulate` or a `Modulator` sent, from complex samples.

    It finds the timing, the carrier offset, the level and the modulation by itself, follows a channel that fades
    within a frame, and locks again after a gap. A packet that fails its CRC-32 is counted, and never returned.
    The results do not depend on the sizes of the chunks. Calls from several threads are taken one at a time. It can
    be copied or pickled only before its stream begins.

    Parameters
    ----------
    sequences : SequenceSet, path or built-in name
        The transmitter's set, such as "radio4096".
    sequence : int
        The sequence of the set that is the pilot.
    oversample : int
        Samples to a symbol, as at the transmitter.
    max_delay : int, optional
        How far apart the channel's paths may be, in symbols, up to 128. The default is the set's zone, up to 32.
    max_doppler : int, optional
        How far a path's Doppler may be from the channel's middle, in cycles a frame, up to 64. The default is the
        set's zone, up to 64. The carrier offset is not a part of it, and may be anything.

    Examples
    --------
    >>> import flagcore
    >>> samples = flagcore.modulate("radio4096", [b"one", b"two"])
    >>> receiver = flagcore.Demodulator("radio4096")
    >>> receiver.process(0.01j * samples[1234:]) + receiver.finish()
    [b'one', b'two']
    >>> receiver.status()["lost_packets"]
    0
    """

    _failed_frames: int

    def __init__(
        self,
        sequences: Sequences,
        *,
        sequence: int = 0,
        oversample: int = 1,
        max_delay: int | None = None,
        max_doppler: int | None = None,
    ) -> None:
        flags = load(sequences)
        self._layout = layout = Layout(flags, sequence)
        self._oversample = check_oversample(oversample, flags.length)
        self._period = flags.length * self._oversample
        if max_delay is None:
            max_delay = min(flags.max_delay, _USUAL_DELAYS)
        if max_doppler is None:
            max_doppler = min(flags.max_doppler, _MOST_DOPPLER)
        max_delay = whole("max_delay", max_delay, 0, _MOST_DELAYS)
        max_doppler = whole("max_doppler", max_doppler, 0, _MOST_DOPPLER)

        waveforms = Waveforms(flags, flags.length)
        scattering = Scattering(waveforms, layout.row, max_delay, max_doppler)
        self._span = Span.of(layout, scattering.reach)
        self._framer = Lock(waveforms, layout.row, scattering, self._span)
        # A frame is received now, so that a live stream does not wait for the kernels to load.
        self.reset()
        self.process(modulate(flags, [], sequence=sequence, oversample=oversample)[: 2 * self._period])
        self.reset()
        self._remember(flags, sequence=sequence, oversample=oversample, max_delay=max_delay, max_doppler=max_doppler)

    @advances
    def process(self, samples: np.ndarray) -> list[bytes]:
        """The packets that these samples complete, in order.

        `samples` is complex, of shape (count,) for any count. NaN and infinity are taken as zero.
        """
        samples = np.asarray(samples)
        if samples.ndim != 1 or (samples.size and samples.dtype.kind != "c"):
            raise FlagError(f"samples must be one row of complex numbers, not {samples.dtype} of shape {samples.shape}")
        packets = []
        for first in range(0, len(samples), _PIECE):
            self._framer.append(self._matched_filter(samples[first : first + _PIECE]))
            if self._framer.ready:
                packets += self._receive_frames()
        return packets

    @advances
    def finish(self) -> list[bytes]:
        """End the stream, and return its last packets. The next sample begins a new stream, and the counts go on."""
        failed_frames = self._failed_frames
        silence = np.zeros(self._period // 2, np.complex64)  # The code may mend a frame that is cut short.
        packets = self.process(silence)
        self._failed_frames = failed_frames
        self._unpacker.finish()
        self._begin_stream()
        return packets

    @serialised
    def reset(self) -> None:
        """Forget the stream and the counts."""
        self._unpacker = Unpacker()
        self._frames = 0
        self._failed_frames = 0
        self._rounds = 0
        self._framer.locks = 0
        self._modulation: str | None = None
        self._channel: Callable[[], dict] = lambda: dict.fromkeys(["snr_db", "carrier_offset", "doppler_spread"])
        self._begin_stream()
        self._streaming = False

    @serialised
    @on_one_thread
    def status(self) -> dict[str, Any]:
        """Running totals, and the channel in a recent frame. What is not yet known is None.

        Returns
        -------
        dict
            packets, lost_packets
                Those that were returned, and those that were sent while it listened and were not. A loss is known
                once a later frame decodes.
            frames, failed_frames
                Those that decoded, and those that were locked on and did not.
            rounds
                Of estimating, equalising and decoding. More than one to a frame shows a hard channel.
            locked, locks
                Whether it has the pilot, and how often it has found it anew.
            modulation
                Of the last frame that carried data.
            snr_db
                For each symbol, of pilot and data together. What the receiver cannot model counts as noise.
            carrier_offset, doppler_spread
                The middle of the channel's Dopplers, and how far they reach on each side, in cycles a frame.
        """
        return {
            "packets": self._unpacker.delivered,
            "lost_packets": self._unpacker.lost,
            "frames": self._frames,
            "failed_frames": self._failed_frames,
            "rounds": self._rounds,
            "locked": self._framer.locked,
            "locks": self._framer.locks,
            "modulation": self._modulation,
        } | self._channel()

    def _begin_stream(self) -> None:
        self._matched_filter = PulseFilter(down=self._oversample)
        self._framer.restart()
        self._easy_receiver: TurboReceiver | None = None  # That of the last frame, if it had an easy time.
        self._last_decoded = 0  # Where that frame began.

    @on_one_thread
    def _receive_frames(self) -> list[bytes]:
        packets = []
        while frame := self._framer.pop():
            if decoded := self._decode(frame):
                packets += self._accept(decoded)
            else:
                self._easy_receiver = None
                self._failed_frames += self._framer.locked
        return packets

    def _decode(self, frame: Frame) -> _Decoded | None:
        """After an easy frame, one round is tried with what is known of the channel, before that is sounded anew."""
        may_skip = frame.in_step and self._framer.unsounded < _MOST_UNSOUNDED
        if may_skip and self._easy_receiver and (decoded := self._try(frame, self._easy_receiver, 1)):
            return decoded
        if spread := self._framer.sound(frame):
            return self._try(frame, TurboReceiver(self._layout, self._span, spread), MOST_ROUNDS)
        return None

    def _try(self, frame: Frame, receiver: TurboReceiver, most_rounds: int) -> _Decoded | None:
        reception, rounds = receiver(frame.heard, most_rounds)
        self._rounds += rounds
        return _Decoded(frame, receiver, reception) if reception else None

    def _accept(self, decoded: _Decoded) -> list[bytes]:
        frame, receiver, reception = decoded
        self._framer.confirm()
        self._easy_receiver = receiver if reception.sweeps <= _EASY_SWEEPS else None
        self._frames += 1
        if self._frames <= 2 or self._frames % _MEASURED_EVERY == 0:  # The first may be a part of a frame.
            self._channel = functools.cache(decoded.channel)
        if any(reception.body):
            self._modulation = reception.modulation
        frames_since = round((frame.start - self._last_decoded) / self._layout.length)
        self._last_decoded = frame.start
        return self._unpacker.take(reception.header, reception.body, frames_since)
