"""The link's receiver: lock, sound the channel, decode each frame, and put the packets together."""

from typing import Any

import numpy as np

from .._common.checks import FlagError, whole
from .._common.stateful import Rebuilt, advances, serialised
from .._compute.threads import on_one_thread
from .._echo.waveforms import Waveforms
from .._sequences.sets import Sequences, check_oversample, load
from .layout import Layout
from .lock import Frame, Lock
from .modulator import modulate
from .packets import Unpacker
from .pulse import PulseFilter
from .scattering import Scattering
from .turbo import Reception, TurboReceiver

_USUAL_DELAYS = 32
_MOST_DELAYS = 128
_MOST_DOPPLER = 64
_PIECE = 2**16  # Samples that are filtered at once, so that memory does not grow with the chunk.


class Demodulator(Rebuilt):
    """Gives back the packets that `modulate` or a `Modulator` sent, from complex samples at any level.

    `sequences`, `sequence` and `oversample` must be the transmitter's. The modulation, the timing and the carrier
    offset are found. The channel's paths may be up to `max_delay` symbols apart, and their Dopplers up to `max_doppler`
    cycles a frame from their middle. The defaults are those of the set's zone, with at most 32 delays and 64 bins.
    """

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
        layout = Layout(flags, sequence)
        self._length = flags.length
        self._oversample = check_oversample(oversample, flags.length)
        self._period = flags.length * self._oversample
        if max_delay is None:
            max_delay = min(flags.max_delay, _USUAL_DELAYS)
        if max_doppler is None:
            max_doppler = min(flags.max_doppler, _MOST_DOPPLER)
        max_delay = whole("max_delay", max_delay, 0, _MOST_DELAYS)
        max_doppler = whole("max_doppler", max_doppler, 0, _MOST_DOPPLER)

        waveforms = Waveforms(flags, flags.length)
        scattering = Scattering(waveforms, layout.row, layout.pilot, max_delay, max_doppler)
        self._receiver = TurboReceiver(layout, scattering.reach)
        self._framer = Lock(waveforms, layout.row, scattering, self._receiver.span, self._receiver.margin)
        # A frame is received now, so that a live stream does not wait for the kernels to load.
        self.reset()
        self.process(modulate(flags, [], sequence=sequence, oversample=oversample)[: 2 * self._period])
        self.reset()
        self._remember(flags, sequence=sequence, oversample=oversample, max_delay=max_delay, max_doppler=max_doppler)

    @advances
    def process(self, samples: np.ndarray) -> list[bytes]:
        """The packets that these samples complete, in order. `samples` is complex, one-dimensional and of any size."""
        samples = np.asarray(samples)
        if samples.ndim != 1 or (samples.size and samples.dtype.kind != "c"):
            raise FlagError(f"samples must be one row of complex numbers, not {samples.dtype} of shape {samples.shape}")
        packets = []
        for first in range(0, len(samples), _PIECE):
            symbols = self._matched_filter(samples[first : first + _PIECE])
            while len(symbols):
                symbols = symbols[self._framer.append(symbols) :]
                if self._framer.ready:
                    packets += self._receive_frames()
        return packets

    @advances
    def finish(self) -> list[bytes]:
        """End the stream, and return its last packets. The next sample begins a new stream, and the counts go on."""
        packets = self.process(
            np.zeros(self._period // 2, np.complex64)
        )  # The code may mend a frame that is cut short.
        self._unpacker.finish()
        self._begin_stream()
        return packets

    @serialised
    def reset(self) -> None:
        """Forget the stream and the counts."""
        self._unpacker = Unpacker()
        self._frames = 0
        self._failed_frames = 0
        self._framer.locks = 0
        self._receiver.rounds = 0
        self._latest: tuple[Frame, Reception] | None = None
        self._begin_stream()
        self._streaming = False

    @serialised
    @on_one_thread
    def status(self) -> dict[str, Any]:
        """Running totals, and the channel in the last frame that was decoded. docs/link.md lists the fields."""
        status: dict[str, Any] = {
            "packets": self._unpacker.delivered,
            "lost_packets": self._unpacker.lost,
            "frames": self._frames,
            "failed_frames": self._failed_frames,
            "rounds": self._receiver.rounds,
            "locked": self._framer.locked,
            "locks": self._framer.locks,
        }
        if self._latest is None:
            return status | dict.fromkeys(["modulation", "snr_db", "carrier_offset", "doppler_spread"])
        frame, reception = self._latest
        return status | {
            "modulation": reception.modulation,
            "snr_db": self._receiver.snr_db(frame.heard, frame.spread, reception),
            "carrier_offset": frame.carrier + frame.spread.doppler_centre,
            "doppler_spread": frame.spread.doppler_width,
        }

    def _begin_stream(self) -> None:
        self._matched_filter = PulseFilter(down=self._oversample)
        self._framer.restart()
        self._last_decoded = 0  # Where that frame began.

    @on_one_thread
    def _receive_frames(self) -> list[bytes]:
        packets = []
        while frame := self._framer.pop():
            reception = self._receiver(frame.heard, frame.spread)
            if reception is None:
                self._failed_frames += 1
                continue
            self._framer.confirm()
            frames_since = round((frame.start - self._last_decoded) / self._length)
            packets += self._unpacker.take(reception.header, reception.body, frames_since)
            self._last_decoded = frame.start
            self._frames += 1
            self._latest = frame, reception
        return packets
