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
from .echoes import ECHO, GUESS, SHAPES, STATE, Limits, Model
from .grow import grow
from .reference import Reference
from .responses import Responses
from .subtract import RECIPE, split, subtract

_RAMPS = 16  # Places that share a pass over the tabulated waveform.
_QUIETEST, _LOUDEST = 1e-30, 1e30  # Frame energies that single precision can work with.
_PATCH_WORK, _SUBTRACT_WORK = 1.0, 0.5  # For one echo.


@inner_kernel
def _renew(planes: np.ndarray, frames: np.ndarray, state: np.ndarray, looks: int, size: int, first: bool) -> None:
    for frame in frames:
        now = state[frame]
        if first:
            now.count = now.rough = now.veiled = now.stopped = now.missed = now.stale = 0
            now.masked = now.ragged[0] = now.ragged[1] = now.strongest = now.work = now.hop = 0
            now.colour[0] = now.colour[1] = 1
        now.energy, now.work = 0, now.work + _SUBTRACT_WORK * now.count
        for look in range(frame * looks, (frame + 1) * looks):
            for start in range(0, size, 4096):
                part = every(0.0)
                for n in range(start, min(start + 4096, size), LANES):
                    part += squared(take(planes[look], n))
                now.energy += total(part)
        if first:
            now.input, now.pilot = now.energy if now.energy < _LOUDEST else np.nan, np.inf
        set_noise(now, looks, size, now.energy)


@inner_kernel
def _places(
    guesses: np.ndarray,
    frames: np.ndarray,
    echoes: np.ndarray,
    state: np.ndarray,
    level: float,
    veiled: bool,
    always: bool,
    out: np.ndarray,
) -> int:
    """For each frame that has a guess over `level` noise powers or is rough: its echoes, and then its best guesses."""
    count = at = 0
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
        now.work += _PATCH_WORK * min(count - start, 12)
    return count


@inner_kernel
def _note(
    model: Model,
    share: float,
    places: np.ndarray,
    parts: np.ndarray,
    echoes: np.ndarray,
    amplitudes: np.ndarray,
    state: np.ndarray,
) -> None:
    (_, paths, segments, _), k = parts.shape, 0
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
            around -= (
                near * other.energy * max(1 - (other.delay - echo.delay) ** 2, 0) ** 3.3 * share / (paths * segments)
            )
        echo.around = around if around > now.noise * (1 + 4.5 / (paths * segments) ** 0.5) else now.noise
        echo.around /= np.sinc(min(abs(echo.doppler) * now.hop / model.length, 0.25)) ** 2  # A block's loss.
        echo.lacking = echo.pending - along / (share * echo.energy * (1 - now.masked))


class Fit:
    """Holds up to `batch` frames, with up to `capacity` echoes in each.

    `echoes[frame, :state["count"][frame]]` are a frame's echoes, with `amplitudes[frame, echo, shape, path]`.
    `residuals[frame]` is what they leave of it, indexed [frame of the group, channel, real or imaginary part, sample].
    `frames` is the same memory by [frame, look], and `planes` by look alone. Zeros follow the end of each plane.
    """

    subtracted = True  # The paper's rule leaves its echoes in the residual.

    def __init__(
        self, waveforms: Waveforms, batch: int, capacity: int, limits: Limits, layout: Layout | None = None
    ) -> None:
        self.layout = layout = layout or Layout()
        self.size, self.rows, self.limits = waveforms.frame_length, waveforms.count, limits
        self.count, self.looks, self.model = 0, layout.frames * layout.channels, Model.of(waveforms, layout)
        self.echoes, self.state = np.zeros((batch, capacity), ECHO), np.zeros(batch, STATE)
        self.amplitudes = np.zeros((batch, capacity, SHAPES, layout.paths), complex)
        self.planes = aligned((batch * self.looks, 2, self.size + -self.size % 16 + 48))
        self.frames = self.planes.reshape(batch, self.looks, 2, -1)
        self.residuals = self.planes.reshape(batch, layout.frames, layout.channels, 2, -1)
        self._waveforms, self._progress = waveforms, np.zeros(1, PROGRESS)[0]
        self._progress["threshold"], self._progress["range"] = limits[:2]
        self._ramps, self._recipes = aligned((_RAMPS + 1, 2, BLOCK + 16)), np.zeros((batch, capacity), RECIPE)
        self._segments = layout.frames * patches.segments_in_a_frame(self.model)

    @functools.cached_property
    def _desk(self) -> Desk:
        return Desk.of(self.model, self.echoes.shape[1])

    def start(self, frames: np.ndarray) -> np.ndarray:
        """Begin with no echoes in complex64 frames, whose last index is the sample. Returns those that can be searched.

        The others are silent, or hold NaN or infinity. The frames must stay as they are while they are fitted.
        """
        self.samples = np.ascontiguousarray(frames).view(np.float32).reshape(-1, self.looks, 2 * self.size)
        self.count, usable = len(self.samples), np.arange(len(self.samples))
        split(self.samples, usable, self.planes)
        _renew(self.planes, usable, self.state, self.looks, self.size, True)
        return usable[np.greater(self.state["input"][: self.count], _QUIETEST)]

    def places(
        self, guesses: np.ndarray, frames: np.ndarray, level: float, veiled: bool = False, always: bool = False
    ) -> np.ndarray:
        """Where `add` needs patches, `always`, or in the frames that are rough or have guesses over `level`."""
        out = np.empty(len(guesses) + len(frames) * self.echoes.shape[1] + 1, GUESS)
        return out[: _places(guesses, frames, self.echoes, self.state, level, veiled, always, out)]

    def correlate(self, reference: Reference, places: np.ndarray, segments: int = 0) -> np.ndarray:
        """The residuals' patches at some places or, with a count of `segments`, those at their own delays alone."""
        shape = len(places), self.layout.paths, segments or self._segments, 1 if segments else patches.LAGS
        out = np.zeros(shape, np.complex64)
        patches.correlate(self.model, reference.planes, self.residuals, places, self._ramps, out)
        return out

    def cut(
        self, reference: Reference, places: np.ndarray, blocks: Responses, responses: np.ndarray, frames: np.ndarray
    ) -> np.ndarray:
        """The same patches, from the `responses` of some `frames` as far as those reach."""
        out = np.empty((len(places), self.layout.paths, self._segments, patches.LAGS), np.complex64)
        missing, self.state["hop"][places["frame"]] = np.empty(len(places), bool), blocks.hop
        patches.cut(self.model, responses, frames, 2 * blocks.first, places, missing, out)
        if np.count_nonzero(missing):
            out[missing] = self.correlate(reference, places[missing])
        return out

    def add(self, reference: Reference, places: np.ndarray, sums: np.ndarray, error: float) -> np.ndarray:
        """Fit the echoes and guesses at `places` on their patches. Returns the frames that must be subtracted anew."""
        changed, seen = np.empty(len(places), np.int64), Evidence(self.model, reference.table, places, sums)
        batch, self._progress["error"] = (self.echoes, self.amplitudes, self.state), error
        return changed[: grow(seen, self._desk, batch, self.limits, self._progress, changed)]

    def subtract(self, frames: np.ndarray) -> None:
        """Make these frames' residuals anew, from their samples and their echoes."""
        split(self.samples, frames, self.planes)
        batch = self.echoes, self.amplitudes, self.state
        self.state["stale"][frames] = self.echoes["pending"][frames] = 0
        subtract(self.model, self._waveforms.tables, self.residuals, frames, batch, self.model.frames, self._recipes)

    def renew(self, frames: np.ndarray) -> None:
        """Measure the noise in residuals that have changed."""
        _renew(self.planes, frames, self.state, self.looks, self.size, False)

    def measure(self, reference: Reference, guesses: np.ndarray) -> None:
        """Fit each frame's one guess as its only echo, and subtract nothing. The fit must have room for one alone."""
        if len(guesses):
            guesses["power"] = 0
            self.add(reference, guesses, self.correlate(reference, guesses), 0.0)

    def sharpen(self, reference: Reference, guesses: np.ndarray, reach: float = 0.0) -> np.ndarray:
        """Move each guess to the best Doppler within `reach` bins, in quarter cells, and give it the power there.

        With no `reach`, the guesses come from a group's first frame, and only the whole group's finer cells are tried.
        """
        if len(guesses) and (reach or self.model.frames > 1):
            reach = reach or 0.5 * self.model.length / self.model.spacing
            model, segments = self.model, max(int(4 * reach), 1)
            sums = self.correlate(reference, guesses, model.frames * segments)[..., 0]
            times = np.add.outer(np.arange(model.frames) * model.spacing, np.arange(segments) * model.size / segments)
            steps = np.arange(-int(4 * reach * model.cells), int(4 * reach * model.cells) + 1) / (4 * model.cells)
            turns = np.exp(-2j * np.pi / model.length * np.outer(steps, times)).astype(np.complex64)
            powers = np.sum(np.abs(np.einsum("gps,fs->gpf", sums, turns)) ** 2, axis=1)
            guesses["doppler"] += steps[powers.argmax(axis=1)]
            guesses["power"] = powers.max(axis=1) / model.frames / reference.share
        return guesses

    def listen_around(self, bare: Reference, frames: np.ndarray) -> None:
        """Note what the residual holds of each echo's peak sequence: at its place, and over 16 Dopplers or more."""
        places = self.places(np.zeros(0, GUESS), frames, 0.0, always=True)
        segments = max(-(-16 // self.model.frames), self.size // 512 // self.model.frames)
        if len(places):
            parts = self.correlate(bare, places, self.model.frames * segments)
            _note(self.model, bare.share, places, parts, self.echoes, self.amplitudes, self.state)

    def put_back(self, chosen: np.ndarray, sums: int = 0) -> None:
        """Leave in the residuals the echoes that `chosen`, a mask of shape (count, capacity), marks, and no others.

        With `sums`, a group's frames are right only in that many sums: with 2, those of its even and its odd frames.
        """
        state, echoes = self.state[: self.count].copy(), self.echoes[: self.count]
        signs = (echoes["pending"] - chosen) * (np.arange(chosen.shape[1]) < self.subtracted * state["count"][:, None])
        state["count"] = np.count_nonzero(signs, axis=1)
        if len(frames := state["count"].nonzero()[0]):
            order = np.arange(self.count)[:, None], np.argsort(signs == 0, axis=1)[:, : state["count"].max()]
            batch = np.ascontiguousarray(echoes[order]), signs[order][:, :, None, None] * self.amplitudes[order], state
            kept = min(sums or self.model.frames, self.model.frames)
            subtract(self.model, self._waveforms.tables, self.residuals, frames, batch, kept, self._recipes)
