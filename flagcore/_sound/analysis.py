"""From the taps of many frames to the channel's paths, and from those to its statistics."""

import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from .._common.units import decibels
from . import statistics
from .paths import PathFit, Paths
from .screening import unspoiled
from .solvers import Solver
from .spectra import Welch

_MOST_TAPS = 128  # That paths are fitted to.
_NEIGHBOURS = 2  # Taps on each side of a strong one, which are chosen with it.
_CUT_OFF = 1e-4  # Of the strongest path's power. A weaker one is in no statistic.
_OVER_FALSE = 4.0  # A path, or a Doppler, must have so many times the power of what interference leaves beside it.
_MOST_CUT_OFF = 0.01  # That never removes a path with this share of the strongest one's power.
_STEADY_SHARE = 0.4  # If less of the residual than this changes from frame to frame, it is no noise.
_NOISY_INSTANT = 1.5  # Over the median. Those at a frame's edges can be, and the paths are found without them.
_OFTEN = 0.02  # A band is ignored if a station was cut out of it in this share of the frames,
_MOST_IGNORED = 0.4  # up to this share of the bands.
_BLINDING = 100.0  # By which such a band's amplitude is lessened.
_CLOSE = 0.7  # Samples
_LEAST_SPAN = 0.03  # A direction in which the paths together have less than this singular value is left out.


def _covariance(taps: np.ndarray) -> np.ndarray:
    """Between the items of the last axis, as a mean over the others."""
    snapshots = taps.reshape(-1, taps.shape[-1]).astype(complex)
    return snapshots.T @ snapshots.conj() / len(snapshots)


def _passed(mixes: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The power of each of the sums `mixes[sum, tap]`."""
    return np.sum((mixes @ covariance) * mixes.conj(), axis=1).real


class Analysis:
    """`frames` are records of a `number`, a `noise` power and `taps[instant, antenna pair, fitted delay]`.

    Those taps are the solver's times `gain`. `segment` is the frames of one spectrum, and
    the paths that count lie from the first delay of `span` to the second. `jammed` is the share of the frames in
    which a station was taken out of each band.
    """

    def __init__(
        self,
        frames: np.ndarray,
        solver: Solver,
        gain: float,
        segment: int,
        span: tuple[float, float],
        jammed: np.ndarray,
    ) -> None:
        frames = unspoiled(frames, solver, gain)
        self._solver = solver
        self._shapes = solver.shapes
        self._unit = float(np.abs(frames["taps"]).max()) or 1.0  # All is worked out at this scale.
        self._taps = (frames["taps"].view(np.float32) / np.float32(self._unit)).view(np.complex64)
        self._noise = float(frames["noise"].mean()) * (gain / self._unit) ** 2
        self._welch = Welch(frames["number"], len(solver.instants), segment)
        self._pairs = self._taps.shape[2]
        self._power = np.mean(self._taps.real**2 + self._taps.imag**2, axis=(0, 1, 2), dtype=float)
        self._tap_noise = self._noise * solver.tap_noise.mean(axis=0)

        around = scipy.ndimage.maximum_filter1d(self._power / solver.tap_noise.mean(axis=0), 2 * _NEIGHBOURS + 1)
        self._chosen = np.sort(np.argsort(-around, kind="stable")[:_MOST_TAPS])
        self._delays = np.array(solver.fitted)
        by_instant = solver.noise_shape.diagonal().real
        self._quiet = by_instant <= _NOISY_INSTANT * np.median(by_instant)
        chosen = self._taps[..., self._chosen]
        noises = self._noise * solver.noise_of(np.eye(len(self._chosen)), self._chosen)[0]
        covariance, noise = _covariance(chosen[:, self._quiet]), noises[self._quiet].mean(axis=0)
        self._quiet_signal = covariance - noise
        # Powers are those of all the instants. At some of them alone, two Dopplers may beat in step with the frames.
        self._signal = _covariance(chosen) - noises.mean(axis=0)

        frame_looks = self._frame_looks(solver.noise_shape[self._quiet][:, self._quiet])
        self._steady = _is_steady(covariance, noise, len(frames) * frame_looks)
        self._looks = frame_looks if self._steady else len(frames) * frame_looks
        # Where a station was cut out, the taps are a guess. Great noise there, in both, makes the fit ignore it.
        blind = _blind_directions(self._delays[self._chosen], jammed)
        blinding = np.trace(covariance).real * blind
        self._sighted = np.linalg.inv(np.eye(len(blind)) + _BLINDING * blind)
        self._doubt = noises.mean(axis=0) + _BLINDING * blinding
        self._find_paths(covariance + blinding, noise + blinding, span)

    def _find_paths(self, covariance: np.ndarray, noise: np.ndarray, span: tuple[float, float]) -> None:
        """Sets the paths that count, and the filters that give the gains of those that were fitted."""
        self._fitted = self._others = Paths(np.zeros(0), np.zeros(0))
        if not covariance.any():
            return
        fit = PathFit(self._delays[self._chosen], self._shapes, covariance, noise, statistics.threshold(self._looks))
        paths = fit.find()
        if not len(paths.delays):
            return

        # Of very many taps, one that was not chosen is a path by itself, unless it holds only the others' tails.
        rest = np.delete(np.arange(len(self._delays)), self._chosen)
        tails = np.abs(self._shapes.taps(self._delays[rest], paths.delays)) @ np.sqrt(paths.powers)
        others = Paths(self._delays[rest], np.where(self._profile()[rest] > 2 * tails**2, self._profile()[rest], 0))

        inside = (span[0] <= paths.delays) & (paths.delays <= span[1])
        strongest = paths.powers.max(initial=0, where=inside)
        weakest = np.clip(_OVER_FALSE * _false_level(paths, span), _CUT_OFF * strongest, _MOST_CUT_OFF * strongest)
        counted = inside & (paths.powers > weakest)
        self._filters = fit.filters(paths)[counted]
        over_all = _passed(self._filters, self._signal) / _passed(self._filters, self._quiet_signal)
        self._fitted = Paths(paths.delays[counted], paths.powers[counted] * np.clip(over_all, 0.5, 2))
        off_paths = np.eye(len(self._chosen)) - fit.vectors(self._fitted.delays) @ self._filters
        self._off_paths = self._sighted @ off_paths
        self._others = others.where((span[0] <= others.delays) & (others.delays <= span[1]) & (others.powers > weakest))

    def _frame_looks(self, noise_shape: np.ndarray) -> float:
        return self._pairs * statistics.independent_looks(noise_shape)

    def _profile(self) -> np.ndarray:
        looks = self._frame_looks(self._solver.noise_shape) * (1 if self._steady else len(self._taps))
        return statistics.without_noise(self._power, self._tap_noise, looks)

    def _noise_of(self, mixes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As the solver gives it, but between the sums only at the quiet instants."""
        between_sums, between_instants = self._solver.noise_of(mixes, self._chosen)
        return self._noise * between_sums[self._quiet], self._noise * between_instants

    def _mixed(self, mixes: np.ndarray) -> np.ndarray:
        """[frame, instant, antenna pair, sum]"""
        sums = self._taps[..., self._chosen].reshape(-1, len(self._chosen)) @ mixes.T.astype(np.complex64)
        return sums.reshape(*self._taps.shape[:3], -1)

    def _doppler_spectrum(self) -> tuple[np.ndarray, float]:
        """The sum of the paths' spectra, each at its path's power, and what the windows add to its variance."""
        if not len(self._fitted.delays):
            return np.zeros(self._welch.size), 0.0
        # Paths that are close are heard together, since their own gains are ill-defined.
        delays = self._fitted.delays
        clusters = np.cumsum(np.diff(delays, prepend=-math.inf) > _CLOSE) - 1
        overlaps = self._shapes.overlaps(delays) * (clusters[:, None] == clusters)
        mixes = np.linalg.cholesky(overlaps + 1e-9 * np.eye(len(delays))).conj().T @ self._filters
        passed = np.bincount(clusters, _passed(mixes, self._signal))
        wanted = np.bincount(clusters, self._fitted.powers)
        mixes *= np.sqrt(np.divide(wanted, passed, out=np.zeros(len(passed)), where=passed > 0))[clusters, None]
        between_paths, between_instants = self._noise_of(mixes)
        looks = (
            self._pairs
            * self._welch.looks
            * (statistics.independent_looks(between_paths.mean(axis=0)) if self._noise else 1)
        )
        gains = self._mixed(mixes)
        power = self._welch.of(gains).sum(axis=0)
        floor = self._welch.of_noise(between_instants)
        spectrum = statistics.without_noise(power, floor, looks)
        least = np.minimum(_OVER_FALSE * self._false_share() * floor, _MOST_CUT_OFF * spectrum.max())
        over_time = np.sum(np.abs(gains) ** 2, axis=3).mean(axis=2) - between_instants.diagonal().real
        return np.where(spectrum > least, spectrum, 0.0), self._welch.widening(over_time)

    def _false_share(self) -> np.ndarray:
        """At each Doppler: what lies off the paths beyond the noise, over that noise. As much of it lies on them."""
        between_taps, between_instants = self._noise_of(self._off_paths)
        floor = self._welch.of_noise(between_instants)
        if not floor.any():
            return np.zeros(self._welch.size)
        power = self._welch.of(self._mixed(self._off_paths)).sum(axis=0)
        looks = self._pairs * self._welch.looks * statistics.independent_looks(between_taps.mean(axis=0))
        return statistics.without_noise(power, floor, looks) / np.maximum(floor, 1e-6 * floor.max())

    def _spectrum_looks(self) -> float:
        return self._pairs * (1 if self._steady else self._welch.looks)

    def _total_power(self) -> float:
        """What the paths deliver together. It is not the sum of their powers, since close ones may be coherent.

        The taps show that, as far as their noise lets them: a short frame leaves some directions ill-determined.
        """
        delays, powers = self._fitted
        if not len(delays):
            return 0.0
        vectors = self._shapes.taps(self._delays[self._chosen], delays)
        incoherent = (vectors * powers) @ vectors.conj().T
        floor = _LEAST_SPAN**2 * powers.max() * np.eye(len(vectors))
        filters = powers[:, None] * vectors.conj().T @ np.linalg.inv(incoherent + self._doubt + floor)
        beyond = filters @ (self._signal - incoherent) @ filters.conj().T
        return max(float(powers.sum() + np.trace(self._shapes.overlaps(delays) @ beyond).real), 0.0)

    def _k_factor_db(self) -> float:
        """Of the taps' part that the paths span, with the paths' tails beyond the taps put back."""
        delays = self._fitted.delays
        if not len(delays):
            return math.nan
        overlaps = self._shapes.overlaps(delays)
        levels, modes = np.linalg.eigh(overlaps)
        modes = (modes / np.sqrt(np.abs(levels) + 1e-30))[:, levels > _LEAST_SPAN**2]  # Orthonormal over all taps.
        vectors = self._shapes.taps(self._delays[self._chosen], delays)
        parts = np.linalg.pinv(self._sighted @ vectors @ modes) @ self._sighted

        count = min(max(2 * math.ceil(np.ptp(delays)), 32), 1024)
        responses = modes.T @ np.exp(-2j * np.pi * np.outer(delays, self._shapes.frequencies(count)))
        noise = np.sum(responses * (self._noise_of(parts)[0] @ responses.conj()), axis=1).real
        gains = self._mixed(parts)[:, self._quiet].reshape(-1, self._pairs, len(parts))
        return statistics.k_factor_db(gains, responses, noise)

    def results(self, step: float, length: int, exponent: int) -> dict[str, Any]:
        """The fields of a `Channel`, where the frames are the stream times 2^`exponent`.

        Snapshots are `step` samples apart, and a bin is a cycle in `length` samples.
        """

        def at_own_scale(power: np.ndarray | float) -> np.ndarray:
            with np.errstate(over="ignore"):
                return np.ldexp(np.multiply(power, self._unit**2, dtype=float), -2 * exponent)

        wanted, welch = self._solver.wanted, self._welch
        paths = Paths(np.r_[self._fitted.delays, self._others.delays], np.r_[self._fitted.powers, self._others.powers])
        paths = paths.where(np.argsort(paths.delays))
        first_delay = statistics.first_arrival(paths)
        mean_delay, delay_variance = statistics.moments(*paths)

        doppler = scipy.fft.fftshift(scipy.fft.fftfreq(welch.size, step / length))
        spectrum, widening = self._doppler_spectrum()
        mean_doppler, doppler_variance = statistics.moments(doppler, spectrum)
        doppler_variance -= widening * (length / step) ** 2
        floor = np.outer(self._tap_noise[wanted], welch.of_noise(self._solver.noise_shape))
        scattering = statistics.without_noise(welch.of(self._taps[..., wanted]), floor, self._spectrum_looks())
        total = self._unit**2 * (self._total_power() + self._others.powers.sum())
        return {
            "power_delay_profile": at_own_scale(self._profile()[wanted]),
            "path_delay": paths.delays,
            "path_power": at_own_scale(paths.powers),
            "doppler": doppler,
            "doppler_spectrum": at_own_scale(spectrum),
            "scattering": at_own_scale(scattering),
            "noise_power": float(at_own_scale(self._tap_noise[wanted].mean())),
            "first_delay": first_delay,
            "mean_delay": mean_delay - first_delay,
            "rms_delay_spread": math.sqrt(delay_variance),
            "mean_doppler": mean_doppler,
            "rms_doppler_spread": float(np.sqrt(np.maximum(doppler_variance, 0))),
            "coherence_bandwidth": statistics.coherence_bandwidth(paths),
            "coherence_time": statistics.coherence_time(spectrum, welch.of_window(), step),
            "k_factor_db": self._k_factor_db(),
            "power_db": decibels(total) - exponent * decibels(4) if total > 0 else decibels(0),
        }


def _blind_directions(delays: np.ndarray, jammed: np.ndarray) -> np.ndarray:
    """The covariance between taps of noise that fills the jammed bands, at unit density."""
    worst = np.argsort(-jammed, kind="stable")[: int(_MOST_IGNORED * len(jammed))]
    centres = (worst[jammed[worst] > _OFTEN] + 0.5) / len(jammed)
    tones = np.exp(2j * np.pi * np.outer(delays, centres))
    return tones @ tones.conj().T * np.sinc((delays[:, None] - delays) / len(jammed)) / len(jammed)


def _false_level(paths: Paths, span: tuple[float, float]) -> float:
    """What is left of interference makes false paths at every delay. Their power shows on both sides of the span."""
    before = paths.powers.max(initial=0, where=paths.delays < span[0] - 0.5)
    after = paths.powers.max(initial=0, where=paths.delays > span[1] + 0.5)
    return float(min(before, after))


def _is_steady(covariance: np.ndarray, noise: np.ndarray, looks: float) -> bool:
    """Whether the residual, which is counted as noise, mostly repeats from frame to frame.

    Paths outside the taps and a transmitter's distortion do, and no mean over frames lessens them. Noise fills every
    direction of the taps, and they fill only a few.
    """
    if len(noise) < 8 or looks < 8:
        return False
    levels, expected = (np.linalg.eigvalsh(each)[::-1] for each in (covariance, noise))
    middle = int(min(len(noise), looks) / 2)
    return bool(levels[middle] < _STEADY_SHARE * expected[len(noise) // 2])
