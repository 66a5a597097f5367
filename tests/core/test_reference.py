"""The radar on its own data, on scenes that share no code with it."""

import copy
import pickle
import queue
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import flagcore
from flagcore import FlagError, ReferenceDetector
from flagcore._compute.lanes import joined
from flagcore._echo.region import Region
from flagcore._fit import fixed_taps, overlap
from flagcore._fit.echoes import ECHO
from flagcore._reference.cut import Cut
from flagcore._reference.frame import FrameSearch
from flagcore._reference.midpoints import fill_midpoints
from flagcore._reference.overlap_save import OverlapSave
from flagcore._reference.sent import Sent
from flagcore._reference.settings import settle_reference
from flagcore._reference.taps import Taps
from grflag._bench import reference as scenes

SMALL = scenes.Scene(scenes.ofdm(64, 52, 16), 8192, (32, 8), dopplers=(1, 8))


def faults(found, truth):
    result = flagcore.score(found, truth)
    return result.missed, result.ghosts


def white(random, count):
    return random.standard_normal(2 * count).view(complex) / np.sqrt(2)


def echo(sent, delay, doppler, length, snr_db):
    """For a whole delay, of a signal of unit power."""
    turning = np.exp(2j * np.pi * doppler * np.arange(len(sent)) / length)
    return 10 ** (snr_db / 20) / np.sqrt(length) * np.roll(sent, delay) * turning


@pytest.mark.parametrize(
    "scene",
    [
        scenes.Scene(dopplers=(1, 16)),
        scenes.Scene(scenes.link, dopplers=(1, 16)),
        SMALL._replace(signal=scenes.ofdm(64, 52, 16, pilots=(-21, -7, 7, 21)), length=10007),
        SMALL._replace(signal=scenes.ofdm(256, 256, 0), length=9000),
        SMALL._replace(signal=scenes.noise(1 / 4, 0.1)),
        SMALL._replace(signal=scenes.bursts(SMALL.signal, 1500, 1000)),
        SMALL._replace(clutter=False, dopplers=(0, 8)),
    ],
    ids=["ofdm", "link", "pilots-prime", "whole-band", "narrow-noise", "bursts", "no-clutter"],
)
def test_both_movers_are_found_and_nothing_else(scene):
    heard, sent, truth = scene.make(3, 6)
    weak, strong = truth.reshape(-1, 2).T
    unresolved = np.hypot(weak["delay"] - strong["delay"], weak["doppler"] - strong["doppler"]) < 0.7
    missed, ghosts = faults(scene.detector().process(heard, sent), truth)
    assert missed <= np.count_nonzero(unresolved) <= 1 and not ghosts


def test_a_strong_mover_slower_than_a_bin_keeps_its_doppler_and_its_level():
    scene = SMALL._replace(movers_db=[50], dopplers=(0.25, 0.6))
    heard, sent, truth = scene.make(0, 16)
    found = scene.detector().process(heard, sent)
    np.testing.assert_allclose(found["doppler"], truth["doppler"], atol=0.05)
    np.testing.assert_allclose(found["snr_db"], 50, atol=1.5)


@pytest.mark.parametrize(("period", "on"), [(4000, 2000), (2500, 800), (8000, 3200)])
def test_a_mover_at_the_rate_of_the_bursts_keeps_its_doppler(period, on):
    def signal(random, count):
        return SMALL.signal(random, count) * ((np.arange(count) + 1000) % period < on)

    rate = SMALL.length / period
    scene = SMALL._replace(signal=signal, movers_db=[45], dopplers=(rate - 0.2, rate + 0.2))
    heard, sent, truth = scene.make(0, 8)
    assert faults(scene.detector().process(heard, sent), truth) == (0, 0)


def test_clutter_frames_widens_the_notch_and_says_that_it_cannot_narrow_it():
    scene = SMALL._replace(movers_db=[60], dopplers=(0.19, 0.21))
    heard, sent, _ = scene.make(0, 2)
    wide, narrow = (scene.detector(clutter_frames=frames) for frames in (8, 128))
    assert (len(wide.process(heard, sent)), len(narrow.process(heard, sent))) == (0, 2)
    assert wide.status()["warnings"] is None and "slower than 0.15 bins" in narrow.status()["warnings"]


def test_frames_are_counted_from_the_start_time():
    heard, sent, truth = SMALL.make(0, 3)
    detector = SMALL.detector(start_time=5.0, sample_rate=1e6)
    assert not len(detector.process(heard, sent))
    detector.set_time(5, 0.001)
    assert faults(detector.process(heard[1000:], sent[1000:]), truth[truth["frame"] > 0]) == (0, 0)


def test_a_slow_mover_beside_the_leakage_does_not_pass_for_its_phase_noise():
    signal = scenes.Scene().signal(np.random.default_rng(0), 8 * 65536).astype(np.complex64)
    air = flagcore.Simulator("radio65536", [(0.3, 0.65, 45)], leakage_db=85)
    heard = np.concatenate([air.step(frame[None])[0][0] for frame in signal.reshape(8, -1)])
    found = ReferenceDetector(65536, clutter=True).process(heard, signal)
    np.testing.assert_allclose(found["doppler"], [0.65] * 8, atol=0.1)


def test_the_fields_mean_what_the_detectors_do(random):
    length, sent = 8192, white(random, 4 * 8192)
    heard = np.exp(0.7j) * echo(sent, 11, -3.25, length, 50) + 100 * sent + white(random, len(sent))
    detector = ReferenceDetector(length, clutter=True, sample_rate=1e6, carrier=3e9)
    found = detector.process(heard, 5 * sent)
    assert found.dtype == flagcore.Detector("n1024").process(np.zeros(0, complex)).dtype
    assert set(detector.status()) == set(flagcore.Detector("n1024").status())
    assert found["frame"].tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(found["time_s"], np.arange(4) * length / 1e6)
    np.testing.assert_allclose(found["snr_db"], 50, atol=0.4)
    np.testing.assert_allclose(found["range_m"], 11 * 149.896, atol=2)
    np.testing.assert_allclose(found["velocity_mps"], -3.25 * 1e6 / length * 0.04997, atol=0.05)
    at_frame_starts = 10**2.5 / np.sqrt(length) / 5 * np.exp(0.7j - 2j * np.pi * 3.25 * np.arange(4))
    np.testing.assert_allclose(found["amplitude_re"] + 1j * found["amplitude_im"], at_frame_starts, rtol=0.03)
    assert detector.status()["noise_db"] == pytest.approx(0, abs=0.3)


def test_ghosts_come_as_pfa_asks():
    scene = SMALL._replace(length=2048, zone=(16, 8))
    heard, sent, truth = scene.make(0, 400)
    expected = -400 * np.log(1 - 0.2)  # A frame may have several.
    ghosts = flagcore.score(scene.detector(pfa=0.2).process(heard, sent), truth).ghosts
    assert abs(ghosts - expected) < 3.5 * np.sqrt(expected)


def test_chunks_scales_and_workers_change_nothing(random):
    heard, sent, _ = SMALL.make(1, 5)
    whole = SMALL.detector().process(heard, sent)
    assert len(whole) == 10
    cuts = np.sort(np.r_[random.integers(len(sent), size=12), 0, 1, 8192, 8192])
    detector = SMALL.detector(workers=2)
    pieces = [detector.process(*pair) for pair in zip(np.split(heard, cuts), np.split(sent, cuts), strict=True)]
    assert np.concatenate(pieces).tobytes() == whole.tobytes()
    detector.reset()
    assert detector.process(heard, sent).tobytes() == whole.tobytes()
    for heard_gain, sent_gain in ((1e-25, 1e25), (1e150, 1e-100)):
        detector.reset()
        scaled = detector.process(heard.astype(complex) * heard_gain, sent.astype(complex) * sent_gain)
        for name in ("delay", "doppler", "snr_db"):
            np.testing.assert_allclose(scaled[name], whole[name], atol=0.02)


def test_threads_take_turns_and_copies_work_between_streams():
    heard, sent, _ = SMALL.make(1, 1)
    detector = SMALL.detector()
    twins = copy.deepcopy(detector), pickle.loads(pickle.dumps(detector))
    with ThreadPoolExecutor(4) as pool:
        found = np.concatenate(list(pool.map(lambda _: detector.process(heard, sent), range(8))))
    assert sorted(found["frame"]) == sorted(2 * list(range(8)))
    for twin in twins:
        assert twin.process(heard, sent).tobytes() == found[found["frame"] == 0].tobytes()


def test_antennas_give_an_angle_and_groups_a_weaker_echo(random):
    sent = white(random, 8 * 4096)
    steering = np.exp(2j * np.pi * np.array([[0], [0.5]]) * np.sin(np.radians(25)))
    heard = steering * echo(sent, 9, 2.3, 4096, 13) + 50 * sent + white(random, 2 * len(sent)).reshape(2, -1)
    found = ReferenceDetector(4096, max_doppler=4, clutter=True, antennas=[0, 0.5], integrate=8).process(heard, sent)
    ((frames, delay, doppler, snr_db, angle),) = found[["frames", "delay", "doppler", "snr_db", "angle_deg"]].tolist()
    assert (frames, delay, doppler) == (8, pytest.approx(9, abs=0.1), pytest.approx(2.3, abs=0.02))
    assert (snr_db, angle) == (pytest.approx(13, abs=1), pytest.approx(25, abs=4))


def test_frames_that_are_lost_silent_or_not_finite_cost_only_themselves():
    heard, sent, truth = SMALL.make(2, 6)
    heard[8192 + 5] = np.nan
    sent[2 * 8192 : 3 * 8192] = 0
    detector, gap = SMALL.detector(), slice(4 * 8192 + 10, 4 * 8192 + 110)
    before = detector.process(heard[: gap.start], sent[: gap.start])
    detector.skip(100)
    found = np.concatenate([before, detector.process(heard[gap.stop :], sent[gap.stop :])])
    assert faults(found, truth[np.isin(truth["frame"], [0, 3, 5])]) == (0, 0)
    assert detector.status()["dropped_frames"] == 2


def test_streams_of_nan_are_not_called_short():
    detector = SMALL.detector(sync=False, oversample=1)  # The detector's defaults are no error.
    detector.process(*np.full((2, 8192), np.nan, complex))
    detector.finish()
    assert "NaN" in detector.status()["warnings"] and "ended" not in detector.status()["warnings"]


def test_clutter_can_be_turned_on_while_it_runs(random):
    sent = white(random, 4096)
    heard, detector = 3 * sent + echo(sent, 9, 2.3, 4096, 30) + white(random, 4096), ReferenceDetector(4096)
    assert detector.process(heard, sent)["delay"].round().tolist() == [0, 9]
    detector.adjust(clutter=True)
    assert detector.process(heard, sent)["delay"].round().tolist() == [9]


@pytest.mark.parametrize(
    ("late", "words"),
    [
        (45, "delay of 45 samples"),
        (5000, "Delay sent by 5000"),
        (-700, "Delay heard by 700"),
        (None, "no echo of sent"),
    ],
)
@pytest.mark.parametrize("clutter", [False, True])
def test_streams_that_are_out_of_step_are_named(late, words, clutter, random):
    sent = white(random, 4 * 8192)
    leakage = 100 * (np.roll(sent, late) if late else white(random, len(sent)))
    detector = ReferenceDetector(8192, max_delay=32, max_doppler=8, clutter=clutter)
    detector.process(leakage + white(random, len(sent)), sent)
    detector.finish()
    assert "out of step" in detector.status()["warnings"] and words in detector.status()["warnings"]


def test_streams_in_step_get_no_warning():
    heard, sent, _ = SMALL.make(0, 4)
    detector = SMALL.detector()
    detector.process(heard, sent)
    detector.finish()
    assert detector.status()["warnings"] is None


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: SMALL.detector().process(np.zeros(5, complex), np.zeros(6, complex)),
            "differ in length, with 5 and 6",
        ),
        (lambda: SMALL.detector().process(np.zeros(5, complex), np.zeros(5)), "sent must be"),
        (lambda: ReferenceDetector("n4096"), "frame_length"),
        (lambda: ReferenceDetector(2**23), "frame_length"),
        (lambda: ReferenceDetector(1024, max_delay=400), "lengthen the frame"),
        (lambda: ReferenceDetector(65536, max_delay=5000), "over the limit"),
        (lambda: ReferenceDetector(4096, sync=True), "one clock"),
        (lambda: ReferenceDetector(4096, colour=1), "colour"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(FlagError, match=words):
        call()


def test_overlap_save_agrees_with_plain_sums(random):
    blocks, weights = OverlapSave(1000, 13), white(random, 13)
    signal, other = (white(random, 1000 + blocks.block + 16).astype(np.complex64) for _ in range(2))
    windows, out = np.lib.stride_tricks.sliding_window_view(signal[3:1015], 13), np.zeros(1000, np.complex64)
    blocks.load(signal, 3)
    blocks.filter(blocks.response(weights), out)
    np.testing.assert_allclose(out, windows @ weights, atol=1e-4)
    np.testing.assert_allclose(blocks.correlate(other, 5), other[5:1005] @ windows.conj(), atol=1e-3)


def test_the_taps_gram_matrix_agrees_with_plain_sums(random):
    cut = Cut.of(2000, 1, Region(0, 10, -4, 4))
    sent = Sent(cut, 4)
    assert sent.load(white(random, 2000), 0)
    wave = joined(sent.tables[0, 0], cut.span)[cut.reach :][: cut.size + cut.taps - 1]
    windows = np.lib.stride_tricks.sliding_window_view(wave, cut.taps)
    np.testing.assert_allclose(np.tril(sent.gram), np.tril(windows.conj().T @ windows), atol=1e-5)


def test_the_table_gives_what_two_echoes_share_once_the_taps_have_been_fitted(random):
    """To within the chance overlap of a frame, which is about 0.005."""
    settings, cut = settle_reference(65536, {"max_delay": 8, "max_doppler": 4, "clutter": True})
    search = FrameSearch(settings, cut)
    assert search.sent.load(white(random, 65536), 0)
    task, wave = search.search_for((1.0, 1.0)).task, joined(search.sent.tables[0, 0], cut.span)
    echoes, times = np.zeros(2, ECHO), (np.arange(cut.size) - (cut.size - 1) / 2) / cut.size
    echoes["delay"], echoes["doppler"] = 3 - cut.lead, (0.4, -0.7)
    fixed = wave[cut.lead - 3 :][: cut.size]
    moving = [fixed * np.exp(2j * np.pi * doppler * times) for doppler in echoes["doppler"]]
    taken = np.vdot(moving[0], fixed) * np.vdot(fixed, moving[1])

    @numba.njit
    def from_table(table, geometry, one, other, work):
        return fixed_taps.taken_by_taps(table, geometry, one, other, 0, 0, work)

    found = from_table(task.whole.table, task.geometry, *echoes, overlap.Lookup.empty())
    assert abs(taken) > 0.2 and found == pytest.approx(taken, abs=0.015)


@pytest.mark.parametrize("signal", [scenes.noise(), scenes.noise(1 / 8, 0.1)], ids=["white", "narrow"])
def test_the_taps_agree_with_plain_least_squares(signal, random):
    cut = Cut.of(2000, 1, Region(0, 10, -4, 4))
    sent, heard = Sent(cut, 4), white(random, cut.size).astype(np.complex64)
    assert sent.load(signal(random, 2000), 0)
    wave = joined(sent.tables[0, 0], cut.span)[cut.reach :][: cut.size + cut.taps - 1].astype(complex)
    windows = np.lib.stride_tricks.sliding_window_view(wave, cut.taps)
    weights = np.linalg.solve(windows.conj().T @ windows + 1e-5 * np.eye(cut.taps), windows.conj().T @ heard)
    taps, clutter = Taps(sent, cut), np.zeros_like(heard)
    taps.start()
    taps.fit(heard).write(clutter)
    np.testing.assert_allclose(clutter, windows @ weights, atol=5e-3)


@pytest.mark.parametrize(("delay", "doppler"), [(10, 12.5), (10, -9.4), (36, 3.0), (-37, 3.0)])
def test_a_strong_echo_outside_the_zone_leaves_no_ghost_in_it(delay, doppler, random):
    sent = scenes.noise(0.7)(random, 4 * 8192)
    sent /= sent.std()
    heard = echo(sent, delay, doppler, 8192, 55) + echo(sent, 20, -4.4, 8192, 26) + white(random, len(sent))
    found = ReferenceDetector(8192, max_delay=32, max_doppler=8).process(heard, sent)
    assert found["delay"].round().tolist() == [20] * 4


def test_the_table_of_fractional_delays_agrees_with_the_fourier_transform(random):
    spectrum, frequencies = np.fft.fft(white(random, 3000)), np.fft.fftfreq(3000)
    waves = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.outer(np.arange(8) / 8, frequencies)))
    exact = np.stack([waves.real, waves.imag], axis=1)
    table = exact.astype(np.float32) * (np.arange(8) % 4 == 0)[:, None, None]
    fill_midpoints(table)
    assert np.std((table - exact)[..., 32:-32]) < 10 ** (-110 / 20) * np.std(exact)


@pytest.mark.parametrize("antennas", [None, [0, 0.5]])
def test_a_calibration_takes_out_the_radios_delay_and_its_uneven_response(antennas, random):
    """The simulator wraps each delay round its period, so that is a frame here."""
    radio = {"hardware_delay": 146.4, "rolloff_db": 6, "ripple": 0.1, "channel_skew": 1, "antennas": antennas}
    cable = flagcore.simulate("n1024", frames=40, leakage_db=70, **radio)
    known = flagcore.calibrate("n1024", cable, antennas=antennas)
    mover = {"delay": 20.3, "doppler": -4.6, "snr_db": 50, "angle_deg": 20}
    air = flagcore.Simulator("n4096", [mover], leakage_db=75, **radio)
    sent = SMALL.signal(random, 4 * 4096).astype(np.complex64)
    heard = np.concatenate([air.step(frame[None])[0] for frame in sent.reshape(4, -1)], axis=1)
    detector = ReferenceDetector(4096, max_delay=32, clutter=True, calibration=known, antennas=antennas)
    found = detector.process(heard, sent)
    detector.finish()
    assert len(found) == 4 and detector.status()["warnings"] is None
    np.testing.assert_allclose(found["delay"], 20.3, atol=0.03)
    np.testing.assert_allclose(found["snr_db"], 50, atol=1.5)
    np.testing.assert_allclose(found["angle_deg"], 20 if antennas else np.nan, atol=0.5)


def test_a_signal_that_repeats_within_the_zone_is_named(random):
    sent = np.tile(white(random, 16), 256)
    detector = ReferenceDetector(4096)
    (found,) = detector.process(echo(sent, 5, 2.3, 4096, 35) + white(random, 4096), sent)
    assert round(found["delay"]) % 16 == 5 and "repeats itself" in detector.status()["warnings"]


def test_the_displays_map_has_the_mover_at_its_place_and_no_leakage(random):
    sent, detector, pictures = white(random, 4096), ReferenceDetector(4096, clutter=True), queue.Queue()
    detector.watch(pictures.put)
    detector.process(100 * sent + echo(sent, 9, -3.5, 4096, 30) + white(random, 4096), sent)
    picture = pictures.get(timeout=60)
    row, column = divmod(picture["map_db"].argmax(), len(picture["map_doppler"]))
    assert (picture["map_delay"][row], picture["map_doppler"][column]) == pytest.approx((9, -3.5), abs=0.3)
    assert picture["map_db"].max() == pytest.approx(30, abs=1.5)
