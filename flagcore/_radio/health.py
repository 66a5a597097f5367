"""What the input looks like, and one plain warning for each reason why nothing may show."""

import logging
import math

import numpy as np

from .._units import decibels

CLIPPING = 2e-3  # The clipped share that earns a warning.
_PROBE, _PROBE_EVERY = 4096, 2**19  # Samples


def _piled_up(values: np.ndarray, tolerance: float = 0.0) -> int:
    """How many values sit at the maximum, if that is far more than sit at the next level down."""
    top = values.max()
    lower = values[values < top - tolerance * abs(top)]
    if len(lower) in (0, len(values) - 1):
        return 0
    count = len(values) - len(lower)
    return count if count > 2 + 2 * np.count_nonzero(lower >= lower.max() - 8 * tolerance * abs(top)) else 0


def clipped_share(samples: np.ndarray) -> float:
    """The share of samples on a rail. Rails are found in the data, since a recording may have any scale."""
    if not len(samples) or not np.isfinite(samples).all():
        return 0.0
    parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    if not parts.all():  # An aperiodic set's silence is no level to compare with.
        parts = np.append(parts[parts != 0], np.float32(0))
    on_rails = _piled_up(parts) + _piled_up(-parts)
    on_circle = _piled_up(np.abs(samples), 1e-6)  # A limiter. A noiseless Flag sequence puts a few there too.
    return min(max(on_rails, on_circle * (on_circle > 0.01 * len(samples))) / len(samples), 1.0)


class Health:
    """Levels are running means over a probe of the input, taken now and then so that it costs nothing."""

    def __init__(self) -> None:
        self.input_power = self.noise_power = math.nan
        self.clipped_share = 0.0
        self._next_probe = 0
        self._warned: set[str] = set()

    def warn(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            logging.getLogger("flagcore").warning(message)

    @property
    def silence_explained(self) -> bool:
        return "silence" in self._warned

    def probe(self, recent: np.ndarray, index: int, frame: int) -> None:
        """Look at the newest samples, up to stream index `index`, if it is time to."""
        if index < self._next_probe or len(recent) < min(frame, _PROBE):
            return
        samples = recent[-max(_PROBE, min(frame, 16 * _PROBE)) :]
        with np.errstate(over="ignore", invalid="ignore"):
            power = float(np.mean(samples.real**2 + samples.imag**2))
        if not math.isfinite(power):
            return
        weight = 1.0 if math.isnan(self.input_power) else 0.5
        self._next_probe, self.input_power = index + _PROBE_EVERY, power
        self.clipped_share += weight * (clipped_share(samples[-_PROBE:]) - self.clipped_share)
        if self.clipped_share > CLIPPING:
            self.warn("clipping", f"the input is clipping ({self.clipped_share:.1%} of samples): lower the gain")

    def explain_silence(self, locked: bool | None, echo: tuple[float, float] | None) -> None:
        """Say once why there has been no detection. `echo` is the place of one that was not reported."""
        if echo and locked is None:
            place = f"delay {echo[0]:.1f}, Doppler {echo[1]:.1f}"
            self.warn("silence", f"no detection: the echo at {place} is outside the search. Calibrate, or use sync")
            return
        if self.input_power == 0:
            reason = "no signal: the input is all zeros"
        elif locked is False:
            reason = "no lock: sync finds no direct path"
        else:
            reason = "no signal: no echo of this set is in the zone"
        level = f" (input level {decibels(self.input_power):.0f} dB)" if self.input_power > 0 else ""
        self.warn("silence", f"{reason}{level}. Check the transmitter, the set, the gains and the timing")
