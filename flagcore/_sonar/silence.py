"""Why the sonar's own sound is not heard: the likely cause, and its remedy."""

import numpy as np
import scipy.signal

from .signal import BAND

_MUTED = 2.0**-14  # Of full scale. No microphone is quieter than two steps of a 16-bit converter.
_VOICE_HZ = (300.0, 3400.0)
_FILTERED = 1e-4  # Of the noise's density in the voice band. A room's own noise falls by less.
_SEGMENT = 1024

ECHO_CANCELLING = "Turn off the system's echo cancelling, noise suppression and audio enhancements"
FADED = (
    f"the sonar's sound was heard, and has faded away. Unless it was stopped or turned down: {ECHO_CANCELLING.lower()}"
)
UNSTEADY = (
    "the sonar's sound is heard, but never steadily for half a second. Raise the volume, keep the loudspeaker and the "
    f"microphone still, and close programs that keep the computer busy. {ECHO_CANCELLING}"
)


def cause(samples: np.ndarray, sample_rate: float, carrier: float) -> str:
    """From `samples` of shape (channels, count), in which there is no direct path."""
    if samples.std(axis=1).max() < _MUTED:
        return (
            "nothing is heard at all: the microphone is muted, the wrong input is chosen, or this program has no "
            "permission to record"
        )
    frequencies, densities = scipy.signal.welch(samples, sample_rate, "blackmanharris", _SEGMENT)
    densities = densities.sum(axis=0)
    in_voice_band = np.median(densities[(frequencies > _VOICE_HZ[0]) & (frequencies < _VOICE_HZ[1])])
    in_own_band = np.median(densities[np.abs(frequencies - carrier) < BAND / 2])
    if in_own_band < _FILTERED * in_voice_band:
        return (
            f"the microphone hears the room, but all sound near {carrier / 1e3:g} kHz is filtered out. "
            f"{ECHO_CANCELLING}, use no Bluetooth headset, and record as WAV with no compression"
        )
    return (
        "the microphone hears the room, but not the sonar: unplug any headphones, and unmute the loudspeaker. If "
        f"that is not it: {ECHO_CANCELLING.lower()}, or try a lower carrier"
    )
