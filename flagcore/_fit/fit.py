"""`Fit`: the echoes found so far in a batch of frames, and what is left when they are subtracted."""

import functools

import numpy as np

from .._compute.kernel import inner_kernel
from .._compute.lanes import LANES, aligned, every, put, squared, take, total
from .._echo.layout import Layout
from .._echo.waveforms import BLOCK, Waveforms
from . import around, patches
from .desk import Desk, Evidence
from .doubt import PROGRESS, set_noise
from .echoes import ECHO, GUESS, SHAPES, STATE, Batch, Limits, Model
from .grow import grow
from .reference import Reference
from .responses import Responses
from .subtract import RECIPE, subtract

_RAMPS = 16  # Places that share a pass over the tabulated waveform.
_QUIETEST, _LOUDEST = 1e-30, 1e30  # Frame energies that single precision can work with.
_ROUND_WORK = 22.0  # To search, subtract and clean once. The ceiling counts that, and the fit.
_FRESH = np.zeros(1, STATE)
_FRESH["colour"], _FRESH["leakage"] = 1, np.inf


@inner_kernel
def _renew(batch: Batch, samples: np.ndarray, frames: np.ndarray, copy: bool, measure: bool) -> None:
    """`copy` some frames of `samples[frame, look]` to their residuals, or `measure` the noise in those, or both."""
    size, whole = batch.model.size, batch.model.size // LANES * LANES  # Nothing may be read beyond a user's samples.
    for frame in frames:
        now, energy = batch.state[frame], 0.0
        for look, planes in enumerate(batch.residuals[frame]):
            row = samples[frame, look]
            for start in range(0, whole, 4096):
                part = every(0.0)
                for n in range(start, min(start + 4096, whole), LANES):
                    if copy:
                        put(planes, n, take(row, n))
                    part += squared(take(planes, n))
                energy += total(part)
            for n in range(whole, size * copy):
                planes[0, n], planes[1, n] = row[n].real, row[n].imag
            energy += total(squared(take(planes, whole)))
        if measure:
            now.energy, now.input = energy, now.input or (energy if energy < _LOUDEST else np.nan)
            set_noise(now, samples.shape[1], size, energy)


@inner_kernel
def _places(batch: Batch, guesses: np.ndarray, frames: np.ndarray, level: float, veiled: bool, out: np.ndarray) -> int:
    """For each frame that has a guess over `level` noise powers or is rough: its echoes, and then its best guesses."""
    echoes, state, count, at = batch.echoes, batch.state, 0, 0
    for frame in frames:
        now, start = state[frame], count
        for k in range(now.count):
            place, echo = out[count + k], echoes[frame, k]
            place.frame, place.row, place.power = frame, echo.row, echo.energy
            place.delay, place.doppler = echo.delay, echo.doppler
        first = count = count + now.count
        while at < len(guesses) and guesses[at].frame == frame:
            slot = count
            if guesses[at].power > level * now.noise:
                while slot > first and out[slot - 1].power < guesses[at].power:
                    out[slot], slot = out[slot - 1], slot - 1
                out[slot], count = guesses[at], min(count + 1, first + echoes.shape[1] + 8)
            at += 1
        count = count if count > first or now.rough or now.veiled > veiled else start
        now.veiled, now.hop = veiled, now.hop * (count == start)
        now.work += (_ROUND_WORK + min(count - start, 12)) * (count > start)
        if now.work > 2 * batch.limits.ceiling and not now.stopped:  # Its rounds undo each other, and would never end.
            now.stopped = now.missed = 1
    return count


class Fit:
    """Holds up to `batch` frames, with up to `capacity` echoes in each. `Batch` describes its arrays."""

    subtracted = True  # The paper's rule leaves its echoes in the residual.

    def __init__(
        self, waveforms: Waveforms, batch: int, capacity: int, limits: Limits, layout: Layout | None = None
    ) -> None:
        self.layout = layout = layout or Layout()
        self.size, self.limits = waveforms.frame_length, limits
        self.count, self.looks, self.model = 0, layout.frames * layout.channels, Model.of(waveforms, layout)
        self.echoes, self.state = np.zeros((batch, capacity), ECHO), np.zeros(batch, STATE)
        self.amplitudes = np.zeros((batch, capacity, SHAPES, layout.paths), complex)
        self.residuals = aligned((batch, self.looks, 2, self.size + -self.size % 16 + 48))
        self.dc = np.zeros((batch, self.looks), np.complex64)  # What has been taken out of each look as a carrier.
        self.batch = Batch(self.model, limits, self.echoes, self.amplitudes, self.state, self.residuals)
        self._waveforms, self._progress = waveforms, np.zeros(1, PROGRESS)[0]
        self._progress["threshold"], self._progress["range"], self._progress["ceiling"] = limits
        self._ramps, self._recipes = aligned((_RAMPS + 1, 2, BLOCK + 16)), np.zeros((batch, capacity), RECIPE)
        self._segments = layout.frames * patches.segments_in_a_frame(self.model)

    @functools.cached_property
    def _desk(self) -> Desk:
        return Desk.of(self.model, self.echoes.shape[1])

    def start(self, frames: np.ndarray) -> np.ndarray:
        """Begin with no echoes in complex64 frames, whose last index is the sample. Returns those that can be searched.

        The others are silent, or hold NaN or infinity. The frames must stay as they are while they are fitted.
        """
        self.samples = np.ascontiguousarray(frames).reshape(-1, self.looks, self.size)
        self.count, usable = len(self.samples), np.arange(len(self.samples))
        self.state[: self.count], self.dc[: self.count] = _FRESH, 0
        _renew(self.batch, self.samples, usable, True, True)
        return usable[np.greater(self.state["input"][: self.count], _QUIETEST)]

    def places(self, guesses: np.ndarray, frames: np.ndarray, level: float, veiled: bool = False) -> np.ndarray:
        """Where `add` needs patches, in the frames that are rough or have guesses over `level`."""
        out = np.empty(len(guesses) + len(frames) * self.echoes.shape[1] + 1, GUESS)
        return out[: _places(self.batch, guesses, frames, level, veiled, out)]

    def correlate(self, reference: Reference, places: np.ndarray) -> np.ndarray:
        """The residuals' patches at some places."""
        out = np.zeros((len(places), self.layout.paths, self._segments, patches.LAGS), np.complex64)
        patches.correlate(self.batch, reference.planes, places, self._ramps, out)
        return out

    def cut(
        self, reference: Reference, places: np.ndarray, blocks: Responses, responses: np.ndarray, frames: np.ndarray
    ) -> np.ndarray:
        """The same patches, from the `responses` of some `frames` as far as those reach."""
        out = np.zeros((len(places), self.layout.paths, self._segments, patches.LAGS), np.complex64)
        self.state["hop"][places["frame"]] = blocks.hop
        patches.cut(self.model, responses, frames, 2 * blocks.first, places, out)
        if np.count_nonzero(missing := out[:, 0, 0, 0] == 0):
            out[missing] = self.correlate(reference, places[missing])
        return out

    def add(self, reference: Reference, places: np.ndarray, sums: np.ndarray, error: float) -> np.ndarray:
        """Fit the echoes and guesses at `places` on their patches. Returns the frames that must be subtracted anew."""
        changed, seen = np.empty(len(places), np.int64), Evidence(self.model, reference.table, places, sums)
        self._progress["error"] = error
        return changed[: grow(seen, self._desk, self.batch, self._progress, changed)]

    def forget(self, frames: np.ndarray, least: np.ndarray) -> np.ndarray:
        """Drop each frame's echoes of less energy than its `least`. Returns the frames that had any."""
        counts = self.state["count"][frames]
        for frame, energy in zip(frames[counts > 0], least[counts > 0], strict=True):
            kept = np.flatnonzero(self.echoes["energy"][frame, : self.state["count"][frame]] > energy)
            for array in self.echoes[frame], self.amplitudes[frame]:
                array[: len(kept)] = array[kept]
            self.state["count"][frame] = len(kept)
        return frames[self.state["count"][frames] < counts]

    def subtract(self, frames: np.ndarray) -> None:
        """Make these frames' residuals anew, from their samples and their echoes."""
        _renew(self.batch, self.samples, frames, True, False)
        self.state["stale"][frames] = self.echoes["pending"][frames] = 0
        subtract(self.batch, self._waveforms.tables, frames, self.model.frames, self._recipes, self._ramps)

    def renew(self, frames: np.ndarray) -> None:
        """Measure the noise in residuals that have changed."""
        _renew(self.batch, self.samples, frames, False, True)

    def measure(self, reference: Reference, guesses: np.ndarray) -> None:
        """Fit each frame's one guess as its only echo, and subtract nothing. The fit must have room for one alone."""
        if len(guesses):
            guesses["power"] = 0
            self.add(reference, guesses, self.correlate(reference, guesses), 0.0)

    def sharpen(self, reference: Reference, guesses: np.ndarray) -> np.ndarray:
        """Move guesses from a group's first frame to the best of the whole group's finer Dopplers, in quarter cells."""
        if len(guesses) and (model := self.model).frames > 1:
            sums, turns = self.correlate(reference, guesses)[..., patches.LAGS // 2 - 1 :][..., :2], 4 * model.frames
            sums = sums.reshape(*sums.shape[:2], model.frames, -1, 2).sum(axis=3)  # At the lags on either side.
            powers = np.sum(np.abs(np.fft.fft(sums, turns, axis=2)) ** 2, axis=1).max(axis=2)
            guesses["doppler"] += np.fft.fftfreq(turns, model.spacing / model.length)[powers.argmax(axis=1)]
            guesses["power"] = powers.max(axis=1) / model.frames / reference.share
        return guesses

    def listen_around(self, bare: Reference, frames: np.ndarray) -> None:
        """Set each echo's `around` and `lacking`, from 16 Dopplers or more."""
        if np.count_nonzero(self.state["count"][: self.count]):
            segments = max(-(-16 // self.model.frames), self.size // 512 // self.model.frames)
            parts = np.empty((self.layout.paths, self.model.frames, segments), complex)
            around.listen(self.batch, frames, bare.planes, bare.share, (parts, self._ramps[0]))

    def put_back(self, chosen: np.ndarray, sums: int = 0) -> None:
        """Leave in the residuals the echoes that `chosen`, a mask of shape (count, capacity), marks, and no others.

        With `sums`, a group's frames are right only in that many sums: with 2, those of its even and its odd frames.
        """
        state, echoes = self.state[: self.count].copy(), self.echoes[: self.count]
        signs = (echoes["pending"] - chosen) * (np.arange(chosen.shape[1]) < self.subtracted * state["count"][:, None])
        state["count"] = np.count_nonzero(signs, axis=1)
        if len(frames := state["count"].nonzero()[0]):
            order = np.arange(self.count)[:, None], np.argsort(signs == 0, axis=1)[:, : state["count"].max()]
            amplitudes = signs[order][:, :, None, None] * self.amplitudes[order]
            batch = self.batch._replace(echoes=np.ascontiguousarray(echoes[order]), amplitudes=amplitudes, state=state)
            kept = min(sums or self.model.frames, self.model.frames)
            subtract(batch, self._waveforms.tables, frames, kept, self._recipes, self._ramps)
