"""Short buffers that begin anywhere, as a Pluto gives them, and calibrating with a scene in view."""

import re
import sys
import types

import numpy as np
import pytest

import flagcore
from flagcore import Detector

import model
from harness import ROOT

LEAKAGE = (0, 0, 75)
MOVERS = [(7.4, 2.3, 25), (9.2, -3.6, 30)]


def in_12_bits(samples):
    parts = samples.astype(complex).view(float)
    return np.round(parts * min(2000 / abs(parts).max(), 4)).view(complex)


def buffer(flags, targets, start, frames, random, offset=0.0, **more):
    """So many frames' length, of which the first whole frame begins at `start`. Only fixed echoes keep their phases."""
    size = flags.frame_length
    phases = [index if not doppler else 7 * random.random() for index, (_, doppler, _) in enumerate(targets)]
    echoes = [model.echo(flags, d + start, f + offset, snr, frames=frames, **more) for d, f, snr in targets]
    samples = np.exp(7j * random.random()) * np.exp(1j * np.array(phases)) @ echoes
    return in_12_bits(samples + model.noise(frames * size, random.integers(2**31)) + 3)


def process(detector, samples):
    detector.restart()
    return detector.process(samples)


def assert_frames(found, targets, count):
    assert len(frames := set(found["frame"])) == count
    assert model.faults(found, targets, frames, 0.25) == (0, 0)


@pytest.mark.parametrize("flags", ["n1024", "burst1024", "prime"], indirect=True)
@pytest.mark.parametrize(("frames", "offset", "ppm"), [(2, 0, 0), (2, -40.6, 20), (4, 0.37, 0)])
def test_every_whole_frame_of_each_buffer_is_reported(flags, frames, offset, ppm, random):
    detector, targets, last = Detector(flags, sync=True), [LEAKAGE, *MOVERS], -1
    for start in [0.2, 1, flags.frame_length - 1, *random.uniform(1, flags.frame_length - 1, 5)]:
        found = process(detector, buffer(flags, targets, start, frames, random, offset, ppm=ppm))
        assert_frames(found, targets, frames if start < 0.5 else frames - 1)
        assert found["frame"][0] > last
        last = found["frame"][-1]
    assert detector.status()["warnings"] is None


def test_a_buffer_may_come_in_any_chunks(flags, random):
    buffers = [buffer(flags, [LEAKAGE, *MOVERS], start, 3, random) for start in (700.3, 20.8, 333.5)]
    whole, chunked = Detector(flags, sync=True), Detector(flags, sync=True)
    for samples in buffers:
        chunked.restart()
        model.assert_same(model.in_chunks(chunked, samples, longest=700), process(whole, samples))


@pytest.mark.parametrize("response", [None, model.front_end])
def test_the_clutter_is_kept_from_buffer_to_buffer(flags, response, random):
    targets = [LEAKAGE, *((random.uniform(1, 14), 0, random.uniform(30, 55)) for _ in range(20)), *MOVERS]
    calibration = response and flagcore.calibrate(flags, model.steady(flags, [LEAKAGE], 40, response=response))
    detector, starts = Detector(flags, sync=True, clutter=True, calibration=calibration), random.uniform(1, 1023, 60)
    found = [process(detector, buffer(flags, targets, start, 2, random, response=response)) for start in starts]
    later = np.concatenate(found[20:])
    assert len(frames := set(later["frame"])) == 40
    assert sum(model.faults(later, MOVERS, frames)) <= 2


def test_no_cpi_spans_two_buffers(flags, random):
    detector, targets = Detector(flags, sync=True, integrate=4), [(0, 0, 60), (7.4, 2.3, 15)]
    for frames, wanted in ((5, 1), (3, 0), (3, 0), (7, 1), (9, 2)):
        assert_frames(
            process(detector, buffer(flags, targets, random.uniform(1, 1023), frames, random)), targets, wanted
        )


def test_a_buffer_with_no_whole_frame_is_named_and_noise_gives_no_lock(flags, random, caplog):
    detector = Detector(flags, sync=True)
    assert not len(process(detector, buffer(flags, [LEAKAGE], 800, 2, random)[:1500]))
    assert not any(len(process(detector, model.noise(2048, seed))) for seed in range(50))
    assert "1500 samples that begin anywhere may hold no whole frame: give 2048" in caplog.text


def test_set_time_gives_a_buffers_frames_their_times(flags, random):
    detector = Detector(flags, sync=True, sample_rate=1e6)
    for seconds, start in ((10.0, 300), (10.2531, 5), (12.7, 1000)):
        detector.restart()
        detector.set_time(int(seconds), seconds % 1)
        found = detector.process(buffer(flags, [LEAKAGE], start, 3, random))
        assert found["time_s"] == pytest.approx(seconds + (start + np.array([0, 1024])) / 1e6, abs=2e-6)


class Pluto:
    """Follows pyadi-iio 0.0.21, in `ad936x.py` and `rx_tx.py`. Any other attribute is refused."""

    __slots__ = (
        *("sample_rate", "rx_lo", "tx_lo", "rx_rf_bandwidth", "tx_rf_bandwidth", "rx_buffer_size", "tx_cyclic_buffer"),
        *("gain_control_mode_chan0", "rx_hardwaregain_chan0", "tx_hardwaregain_chan0", "_spectrum", "_random"),
    )

    def __init__(self, uri):
        self._random = np.random.default_rng(1)

    def tx(self, samples):
        assert self.tx_cyclic_buffer
        sent = samples.real.astype(np.int16) + 1j * samples.imag.astype(np.int16)
        self._spectrum = np.fft.fft(sent / np.linalg.norm(sent))

    def tx_destroy_buffer(self):
        self._spectrum = None

    def rx(self):
        """The leakage, a wall at 300 m, and a car at 150 m and 12 m/s."""
        frequencies, n = np.fft.fftfreq(len(self._spectrum)), np.arange(self.rx_buffer_size)
        start, total = self._random.uniform(1, len(frequencies) - 1), 0
        for metres, speed, snr_db in ((0, 0, 75), (300, 0, 50), (150, 12, 30)):
            delay = start + 2 * metres / 299792458 * self.sample_rate
            wave = np.fft.ifft(
                self._spectrum * model.front_end(frequencies) * np.exp(-2j * np.pi * frequencies * delay)
            )
            cycles = 2 * speed / 299792458 * self.rx_lo / self.sample_rate
            total += 10 ** (snr_db / 20) * np.resize(wave, len(n)) * np.exp(2j * np.pi * cycles * n)
        return in_12_bits(total * np.exp(7j * self._random.random()) + model.noise(len(n), int(start)))


def test_the_guides_example_runs_on_a_stand_in(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "adi", types.SimpleNamespace(Pluto=Pluto))
    exec(re.search(r"```python\n(import adi.*?)```", (ROOT / "docs/guides/buffers.md").read_text(), re.DOTALL)[1], {})
    lines = [list(map(float, re.findall(r"[\d.]+", line)[:2])) for line in capsys.readouterr().out.splitlines()]
    assert lines == [pytest.approx([150, 12], rel=0.1)] * (3 * 10 - 8)


@pytest.mark.parametrize("response", [None, model.front_end])
@pytest.mark.parametrize("fixed", [[], [(12.3, 0, 40)], [(7.4, 0, 35), (9.7, 0, 45), (14.2, 0, 28)], [(11.5, 0, 62)]])
def test_calibrating_with_a_scene_in_view_keeps_its_fixed_targets(flags, response, fixed):
    targets = [(0, 0, 70), *fixed]
    samples = model.steady(flags, [(d + 146.4, f, snr) for d, f, snr in targets], 50, response=response)
    calibration = flagcore.calibrate(flags, samples[: 40 * 1024])
    found = Detector(flags, calibration=calibration).process(samples[40 * 1024 :])
    assert model.faults(found, targets, range(9), 0.25) == (0, 0)


def test_reach_says_which_near_echoes_are_the_radios_own(flags):
    targets = [(0, 0, 70), (6.5, 0, 58)]
    samples = model.steady(flags, targets, 30)
    for reach, kept in ((2, targets), (10, targets[:1])):
        found = Detector(flags, calibration=flagcore.calibrate(flags, samples, reach=reach)).process(samples)
        assert model.faults(found, kept, range(1, 29), 0.25) == (0, 0)
