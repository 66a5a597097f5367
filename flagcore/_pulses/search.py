"""The search of one pulse: add the strongest echo of the residual, refit its neighbours, and test them all."""

import math

import numpy as np

from .._common.records import DETECTION
from .._echo.region import Region
from .._search import threshold
from . import carriers
from .cfar import Cfar, Verdict
from .code import Code
from .fit import Echo, fit_echo
from .map import Map

_GUARD = 1.0  # Cycles searched beyond the fastest, so that an echo just outside is subtracted whole,
_MOST_GUARD = 0.125  # but no more cycles in each gate than this.
_EDGE_DEVIATIONS = 5.0  # An echo at the fastest is measured a little beyond it half of the time.
_PROPOSED = 0.6  # Of the threshold. A peak between cells, or among other echoes, may show no more.
_SPARE_ECHOES = 12  # Fitted beyond those that are reported.
_MOST_DOUBTFUL = 4  # Echoes in a row that fail the test. Each may yet pass, once those that overlap it are found.
_MOST_SWEEPS = 8
_SETTLED = 1e-2  # Of the residual's energy there. A sweep that explains less is the last.
_DEEPEST = 1e-10  # Of the pulse's energy. Single precision leaves errors below this.
_LEAST_RECEIVED = 0.5  # Of an echo that is reported.
_ONE_TARGET = 2.5  # Range cells within which echoes at one Doppler are parts of one target.
_SKIRT_GATES = 3.5  # So much further a filter's ringing may reach,
_SKIRT = 0.01  # with this share of the echo's energy.


def _free_noise(echoes: list[Echo], is_live: np.ndarray) -> np.ndarray:
    """The share of each gate's noise that the echoes' fits have left in the residual."""
    free = is_live.astype(float)
    for echo in echoes:
        free[echo.gates] *= 1 - echo.leverage
    return free


class CodeSearch:
    """For pulses of so many `gates`. `fastest` is the greatest Doppler, in cycles over the code's length."""

    def __init__(self, code: Code, gates: int, fastest: float, pfa: float, max_targets: int) -> None:
        self._code, self._fastest, self._most = code, fastest, max_targets
        guard = min(_GUARD, _MOST_GUARD * code.length)
        self._searched = fastest + (0.0 if code.gates_a_cycle else guard)  # A chirp's echo would slide into a guard.
        self._map = Map(code, gates, self._searched)
        reported = Region(0, gates, -fastest, fastest).widened(0, 0.5)
        level = threshold.level_for(pfa / 2, reported, [code.information])  # The test gives two chances.
        self._cfar = Cfar(code, level)
        self._to_propose = _PROPOSED * threshold.against_frame(level, self._map.span)

    def __call__(self, pulse: np.ndarray) -> np.ndarray:
        """The detections in a finite pulse, the strongest first. Their frame, times and metres are still to fill in."""
        scale = max(np.abs(pulse.real).max(), np.abs(pulse.imag).max(), np.finfo(float).tiny)
        residual = pulse.astype(complex) / scale
        floor = _DEEPEST * np.vdot(residual, residual).real + np.finfo(float).tiny
        is_live = pulse != 0  # Gates that were blanked hold no noise.
        echoes = self._pursue(residual, is_live, floor)
        passed = self._test(echoes, residual, is_live, floor)
        records = self._targets(self._records(passed))
        records["amplitude_re"] *= scale
        records["amplitude_im"] *= scale
        return records

    def _pursue(self, residual: np.ndarray, is_live: np.ndarray, floor: float) -> list[Echo]:
        """Returns the echoes, which it has subtracted from `residual`."""
        echoes: list[Echo] = []
        is_long = np.count_nonzero(is_live) >= carriers.FEWEST_CODES * self._code.length
        doubtful = 0
        while doubtful < _MOST_DOUBTFUL:
            if is_long:
                carriers.subtract_carriers(residual, is_live)
            peak = self._map.peak(residual, _free_noise(echoes, is_live), self._to_propose, self._to_propose * floor)
            if not peak or len(echoes) == self._most + _SPARE_ECHOES:
                break
            echoes.append(self._subtracted(residual, *peak))
            self._refit_neighbours(echoes, residual)
            passes = self._cfar(echoes[-1], residual, _free_noise(echoes, is_live), floor).margin > 1
            doubtful = 0 if passes else doubtful + 1
        return echoes

    def _subtracted(self, residual: np.ndarray, delay: float, doppler: float) -> Echo:
        echo = fit_echo(self._code, residual, delay, doppler, self._searched)
        residual[echo.gates] -= echo.samples
        return echo

    def _refit_neighbours(self, echoes: list[Echo], residual: np.ndarray) -> None:
        """Those that overlap the last echo, in turn, until they settle."""
        last = echoes[-1]
        overlapping = [index for index, echo in enumerate(echoes) if abs(echo.delay - last.delay) < self._code.length]
        around = residual[last.gates]
        for _ in range(_MOST_SWEEPS if len(overlapping) > 1 else 0):
            before = np.vdot(around, around).real
            for index in overlapping:
                echo = echoes[index]
                residual[echo.gates] += echo.samples
                echoes[index] = self._subtracted(residual, echo.delay, echo.doppler)
            left = np.vdot(around, around).real
            if before - left < _SETTLED * left:
                return

    def _test(
        self, echoes: list[Echo], residual: np.ndarray, is_live: np.ndarray, floor: float
    ) -> list[tuple[Echo, Verdict]]:
        """Put the echo that fails worst back into the residual, until all pass."""
        while echoes:
            free = _free_noise(echoes, is_live)
            verdicts = [self._cfar(echo, residual, free, floor) for echo in echoes]
            worst = int(np.argmin([verdict.margin for verdict in verdicts]))
            if verdicts[worst].margin > 1:
                return list(zip(echoes, verdicts, strict=True))
            failed = echoes.pop(worst)
            residual[failed.gates] += failed.samples
        return []

    def _records(self, passed: list[tuple[Echo, Verdict]]) -> np.ndarray:
        """Of the echoes that lie well within the gates."""
        passed = [(echo, verdict) for echo, verdict in passed if echo.received >= _LEAST_RECEIVED]
        records = np.zeros(len(passed), DETECTION)
        records["frames"] = 1
        records["angle_deg"] = records["angle_std_deg"] = np.nan
        for record, (echo, verdict) in zip(records, passed, strict=True):
            snr = echo.energy / verdict.noise
            record["delay"], record["doppler"], record["snr_db"] = echo.delay, echo.doppler, 10 * math.log10(snr)
            record["amplitude_re"], record["amplitude_im"] = echo.amplitude.real, echo.amplitude.imag
            variances = np.linalg.inv(echo.information + _DEEPEST * np.eye(2)).diagonal() / (2 * snr)
            record["delay_std"], record["doppler_std"] = np.sqrt(variances)
        return records

    def _targets(self, records: np.ndarray) -> np.ndarray:
        """Without the parts of a stronger echo, and those that are too fast."""
        code = self._code
        energies = records["amplitude_re"] ** 2 + records["amplitude_im"] ** 2
        order = np.argsort(-energies, kind="stable")
        records, energies = records[order], energies[order]
        faster = records["doppler"][:, None] - records["doppler"]
        apart = np.abs(records["delay"][:, None] - records["delay"] - faster * code.gates_a_cycle)
        reach = _ONE_TARGET * code.cell + _SKIRT_GATES * (energies[:, None] < _SKIRT * energies)
        same_doppler = (np.abs(faster) < 1) | bool(code.gates_a_cycle)
        is_part = np.tril(same_doppler & (apart < reach), -1).any(axis=1)
        beyond = np.minimum(_EDGE_DEVIATIONS * records["doppler_std"], 0.5)
        return records[~is_part & (np.abs(records["doppler"]) <= self._fastest + beyond)][: self._most]
