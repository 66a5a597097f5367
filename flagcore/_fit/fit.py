"""`Fit`: the echoes found so far in a batch of frames, and what is left when they are subtracted."""

import functools

import numpy as np

from .._echo.layout import Layout
from .._echo.waveforms import BLOCK, Waveforms
from .._kernel import inner_kernel
from .._lanes import LANES, aligned, every, squared, take, total
from . import patches
from .desk import Desk, Evidence, power
from .doubt import PROGRESS, set_noise
from .echoes import ECHO, GUESS, SHAPES, STATE, Batch, Limits, Model
from .grow import grow
from .reference import Reference
from .responses import Responses
from .subtract import RECIPE, split, subtract

_RAMPS = 16  # Places that share a pass over the tabulated waveform.
_QUIETEST, _LOUDEST = 1e-30, 1e30  # Frame energies that single precision can work with.
_ROUND_WORK = 22.0  # To search, subtract and clean once. The ceiling counts that, and the fit.
_FRESH = np.zeros(1, STATE)
_FRESH["colour"], _FRESH["leakage"], _FRESH["pilot"] = 1, np.inf, np.inf


@inner_kernel
def _renew(batch: Batch, frames: np.ndarray, changed: bool) -> None:
    for frame in frames:
        now, size, looks = batch.state[frame], batch.model.size, batch.residuals.shape[1]
        now.energy = 0 if changed else now.energy
        for planes in batch.residuals[frame, : looks * changed]:
            for start in range(0, size, 4096):
                part = every(0.0)
                for n in range(start, min(start + 4096, size), LANES):
                    part += squared(take(planes, n))
                now.energy += total(part)
        now.input = now.input or (now.energy if now.energy < _LOUDEST else np.nan)
        set_noise(now, looks, size, now.energy)


@inner_kernel
def _places(
    batch: Batch, guesses: np.ndarray, frames: np.ndarray, level: float, veiled: bool, always: bool, out: np.ndarray
) -> int:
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
        count = count if count > first or now.rough or now.veiled > veiled or always else start
        now.veiled, now.hop = veiled, now.hop * (always or count == start)
        now.work += (_ROUND_WORK + min(count - start, 12)) * (count > start and not always)
    return count


@inner_kernel
def _note(batch: Batch, share: float, places: np.ndarray, parts: np.ndarray) -> None:
    (model, _, echoes, amplitudes, state, _), (_, paths, segments, _), k = batch, parts.shape, 0
    for index, place in enumerate(places):
        k = k + 1 if index and places[index - 1].frame == place.frame else 0
        echo, now, around, along = echoes[place.frame, k], state[place.frame], 0.0, 0.0
        for path in range(paths):
            own = amplitudes[place.frame, k, 0, path] - np.pi**2 / 3 * amplitudes[place.frame, k, 4, path]
            for part in parts[index, path, :, 0]:
                around, along = around + power(part), along + (part * own.conjugate()).real
        around /= model.frames * paths * share
        for other in echoes[place.frame, : now.count]:
            near = other.pending and abs(other.doppler - echo.doppler) * model.cells < segments / 2
            lobe = max(1 - (other.delay - echo.delay) ** 2, 0) ** 3.3
            around -= near * other.energy * lobe * share / (paths * segments)
        echo.around = around if around > now.noise * (1 + 4.5 / (paths * segments) ** 0.5) else now.noise
        echo.around /= np.sinc(min(abs(echo.doppler) * now.hop / model.length, 0.25)) ** 2  # A block's loss.
        echo.lacking = echo.pending - along / (share * echo.energy * (1 - now.masked))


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
        split(self.samples, usable, self.batch)
        _renew(self.batch, usable, False)
        return usable[np.greater(self.state["input"][: self.count], _QUIETEST)]

    def places(
        self, guesses: np.ndarray, frames: np.ndarray, level: float, veiled: bool = False, always: bool = False
    ) -> np.ndarray:
        """Where `add` needs patches, `always`, or in the frames that are rough or have guesses over `level`."""
        out = np.empty(len(guesses) + len(frames) * self.echoes.shape[1] + 1, GUESS)
        return out[: _places(self.batch, guesses, frames, level, veiled, always, out)]

    def correlate(self, reference: Reference, places: np.ndarray, segments: int = 0) -> np.ndarray:
        """The residuals' patches at some places or, with a count of `segments`, those at their own delays alone."""
        shape = len(places), self.layout.paths, segments or self._segments, 1 if segments else patches.LAGS
        out = np.zeros(shape, np.complex64)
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

    def subtract(self, frames: np.ndarray) -> None:
        """Make these frames' residuals anew, from their samples and their echoes."""
        split(self.samples, frames, self.batch)
        self.state["stale"][frames] = self.echoes["pending"][frames] = 0
        subtract(self.batch, self._waveforms.tables, frames, self.model.frames, self._recipes, self._ramps)

    def renew(self, frames: np.ndarray) -> None:
        """Measure the noise in residuals that have changed."""
        _renew(self.batch, frames, True)

    def measure(self, reference: Reference, guesses: np.ndarray) -> None:
        """Fit each frame's one guess as its only echo, and subtract nothing. The fit must have room for one alone."""
        if len(guesses):
            guesses["power"] = 0
            self.add(reference, guesses, self.correlate(reference, guesses), 0.0)

    def sharpen(self, reference: Reference, guesses: np.ndarray) -> np.ndarray:
        """Move guesses from a group's first frame to the best of the whole group's finer Dopplers, in quarter cells."""
        if len(guesses) and (model := self.model).frames > 1:
            sums, turns = self.correlate(reference, guesses, model.frames)[..., 0], 4 * model.frames
            powers = np.sum(np.abs(np.fft.fft(sums, turns)) ** 2, axis=1)
            guesses["doppler"] += np.fft.fftfreq(turns, model.spacing / model.length)[powers.argmax(axis=1)]
            guesses["power"] = powers.max(axis=1) / model.frames / reference.share
        return guesses

    def listen_around(self, bare: Reference, frames: np.ndarray) -> None:
        """Note what the residual holds of each echo's peak sequence: at its place, and over 16 Dopplers or more."""
        places = self.places(np.zeros(0, GUESS), frames, 0.0, always=True)
        segments = max(-(-16 // self.model.frames), self.size // 512 // self.model.frames)
        if len(places):
            parts = self.correlate(bare, places, self.model.frames * segments)
            _note(self.batch, bare.share, places, parts)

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
