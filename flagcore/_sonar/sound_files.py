"""WAV files of sound, whose channels are microphones and not I and Q."""

import wave
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._common.checks import FlagError, whole
from .._common.files import PathLike, replacing
from .._recordings.sources import open_source


class Sound(NamedTuple):
    sample_rate: float
    pieces: Iterator[np.ndarray]  # Real, of shape (channels, count), with a full scale of 1.


def open_sound(path: PathLike, channel: int | None = None) -> Sound:
    """A WAV file, or with "-", one on standard input. It is read piece by piece: every channel, or just that one."""
    recording = open_source(path, "wav", real=True)
    if not recording.sample_rate:
        raise FlagError(f"{recording.name}: not a WAV file")
    count = 1 if recording.real else 2 * recording.channels
    wanted = slice(None) if channel is None else [whole("channel", channel, 0, count - 1)]

    def microphones(pairs: np.ndarray) -> np.ndarray:
        """The reader takes each two for I and Q."""
        return np.stack([pairs.real, pairs.imag], axis=1).reshape(2 * len(pairs), -1)[:count][wanted]

    events = recording.events(list(range(recording.channels)))
    return Sound(recording.sample_rate, (microphones(each) for each in events if isinstance(each, np.ndarray)))


def save_sound(path: PathLike, samples: np.ndarray, sample_rate: int) -> None:
    """Write real samples with a full scale of 1 as a mono WAV file of 16 bits, which every player takes."""
    with replacing(path) as stream, wave.open(stream, "wb") as writer:
        writer.setparams((1, 2, sample_rate, len(samples), "NONE", ""))
        writer.writeframes(np.rint(samples * (2**15 - 1)).astype(np.int16).tobytes())
