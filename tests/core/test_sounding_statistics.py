"""The sounder's statistics are those of the channel, wherever its paths lie and whatever the receiver adds."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flagcore
from flagcore import Sounder, simulate, sound
from flagcore._sound.kept import EvenSample
from flagcore._sound.solvers import LeastSquares
from flagcore._stream.settings import settle
from grflag._bench.sounding import INTERFERERS, Fading, between_radios, fixed_paths, interference, spread

import model

FLAGS = flagcore.load("n1024")
ZONE = {"min_delay": 0, "max_delay": 16, "max_doppler": 3}
STILL = [(0, 0, 1), (3.5, 0, 0.5j), (9.2, 0, 0.3)]  # Delay, Doppler and gain.
MOVING = [(0.4, 0, 0.8), (6.5, -1.7, 0.5j), (15.6, 2.2, 0.3)]


def noisy(samples, snr_db=30):
    return samples + 10 ** (-snr_db / 20) * model.noise(len(samples))


def assert_statistics(channel, paths, within=0.05, origin=0):
    delays, dopplers, gains = np.array(paths).T
    delays, dopplers, powers = delays.real - origin, dopplers.real, abs(gains) ** 2
    assert channel.first_delay == pytest.approx(delays.min(), abs=within)
    assert channel.mean_delay == pytest.approx(np.average(delays, weights=powers) - delays.min(), abs=2 * within)
    assert channel.rms_delay_spread == pytest.approx(spread(delays, powers), abs=within)
    assert channel.rms_doppler_spread == pytest.approx(spread(dopplers, powers), abs=within)


@pytest.mark.parametrize("snr_db", [40, 60, 90])
def test_the_readmes_example_at_any_snr(snr_db):
    channel = sound("n1024", simulate("n1024", [(0, 0, snr_db), (4.5, 2, snr_db - 10)]))
    assert_statistics(channel, [(0, 0, 1), (4.5, 2, 0.1**0.5)], 0.02)


@pytest.mark.parametrize("fastest", [0, 3])
@pytest.mark.parametrize("delay", [0, 0.5, 7.4, 15.5])
def test_one_path_anywhere_has_no_spread(delay, fastest):
    channel = sound(FLAGS, noisy(fixed_paths(FLAGS, [(delay, 0, 0.5)], 20), 50), **ZONE | {"max_doppler": fastest})
    assert_statistics(channel, [(delay, 0, 0.5)], 0.01)
    assert channel.coherence_bandwidth == channel.coherence_time == np.inf
    assert channel.power_db == pytest.approx(-6.02, abs=0.05)
    assert channel.k_factor_db > 40


@pytest.mark.parametrize("seed", range(6))
def test_random_paths_between_samples(seed):
    random = np.random.default_rng(seed)
    delays = np.sort(random.uniform(0, 13, 4)) + np.arange(4)
    gains = random.uniform(0.3, 1, 4) * np.exp(2j * np.pi * random.random(4))
    paths = list(zip(delays, random.uniform(-3, 3, 4) * (seed % 2), gains, strict=True))
    channel = sound(FLAGS, noisy(fixed_paths(FLAGS, paths, 40), 5 + 10 * seed), **ZONE)
    assert_statistics(channel, paths)
    assert channel.path_delay == pytest.approx(delays, abs=0.03)
    apart = np.linspace(0, 1, 10_001)
    correlation = abs(np.exp(-2j * np.pi * np.outer(apart, delays)) @ abs(gains) ** 2) / np.sum(abs(gains) ** 2)
    assert channel.coherence_bandwidth == pytest.approx(apart[np.argmax(correlation < 0.5)], rel=0.03)


@pytest.mark.parametrize("snr_db", [0, 40])
def test_a_rician_channel_at_any_snr(snr_db):
    scattered = Fading.of(FLAGS, [0.5, 4.3], [0, -3], 2.5, 3).received(FLAGS, 200, snr_db)
    channel = sound(FLAGS, scattered + fixed_paths(FLAGS, [(0.5, 0, 2)], 200), **ZONE)
    assert channel.k_factor_db == pytest.approx(6, abs=0.7)
    assert channel.rms_doppler_spread == pytest.approx(2.5 / 10**0.5, rel=0.05)


@pytest.mark.parametrize("level_db", [-12, 15])
@pytest.mark.parametrize("kind", INTERFERERS)
@pytest.mark.parametrize("paths", [STILL, MOVING], ids=["still", "moving"])
def test_interference_changes_no_statistic(paths, kind, level_db):
    samples = noisy(fixed_paths(FLAGS, paths, 32)) + interference(FLAGS, kind, level_db, 32, 1)
    assert_statistics(sound(FLAGS, samples, **ZONE), paths, 0.08)


def test_the_power_follows_any_scale():
    channel = sound(FLAGS, 1e-30 * noisy(fixed_paths(FLAGS, [(3.5, 0, 1)], 8)), **ZONE)
    assert channel.power_db == pytest.approx(-600, abs=0.05)


def test_cleaning_does_not_depend_on_the_chunks():
    samples = noisy(fixed_paths(FLAGS, MOVING, 20))
    samples += interference(FLAGS, "carrier", 0, 20, 1) + interference(FLAGS, "packets", 10, 20, 1)
    whole = Sounder(FLAGS, **ZONE).process(samples)
    np.testing.assert_allclose(model.in_chunks(Sounder(FLAGS, **ZONE), samples)["taps"], whole["taps"], atol=1e-3)


@pytest.mark.parametrize(("name", "fastest"), [("n1024", 0), ("burst1024", 2), ("trio1024", 1)])
def test_the_solver_synthesises_what_it_fits_and_knows_its_noise(name, fastest):
    flags = flagcore.load(name)
    solver = LeastSquares(settle(flags, {}).waveforms(), list(range(flags.count)), range(6), fastest)
    looks = model.noise(600 * flags.frame_length).reshape(600, -1).astype(np.complex64)
    weights, noise = solver.fit(looks)
    residual = looks[0] - solver.synthesise(weights[0])
    assert np.mean(abs(residual) ** 2) == pytest.approx(noise[0] * solver.spare_share, rel=0.01)
    mixes, chosen = np.array([[1, 1j, 0], [0.5, -1, 1j]]), np.array([4, 5, 7])
    sums = solver.taps(weights)[..., chosen] @ mixes.T
    between_sums, between_instants = solver.noise_of(mixes, chosen)
    for expected, indices in ((between_sums, "ltrk,ltrm->tkm"), (between_instants, "ltrk,lurk->tu")):
        measured = np.einsum(indices, sums, sums.conj()) / 600 / flags.count
        np.testing.assert_allclose(measured, expected, atol=0.15 * abs(expected).max())


@settings(max_examples=30, deadline=None)
@given(st.integers(1, 5), st.integers(1, 40), st.lists(st.integers(0, 60), min_size=1, max_size=8))
def test_an_even_sample_does_not_depend_on_the_chunks(group, most, sizes):
    items, whole, chunked = np.arange(sum(sizes) + 1), EvenSample(group, most), EvenSample(group, most)
    whole.add(items)
    for some in np.split(items, np.cumsum(sizes)):
        chunked.add(some)
    assert whole.records().tolist() == chunked.records().tolist()
    assert len(whole.records()) <= max(most, 2 * group)
    assert len(set(np.diff(whole.records()[::group]))) <= 1


@pytest.mark.parametrize(
    ("name", "options"), [("n1024", {}), ("n1024", {"oversample": 2}), ("burst1024", {"period": 1500})]
)
@pytest.mark.parametrize("lead", [3.3, 11.5])
def test_with_sync_delay_0_is_the_first_path(name, options, lead):
    targets = [(0, 0, 50), (lead, 0, 60), (lead + 3, 1.2, 54)]
    samples = simulate(name, targets, frames=40, hardware_delay=200.4, clock_ppm=7, carrier_offset=20.3, **options)
    channel = sound(name, samples, sync=True, **options, **ZONE)
    assert_statistics(channel, [(delay, doppler, 10 ** (snr_db / 20)) for delay, doppler, snr_db in targets], 0.07)


def test_with_sync_a_radios_own_filter_is_no_first_path():
    samples = simulate("n1024", [(0, 0, 70)], frames=30, radio="b210", sample_rate=1e6, hardware_delay=77.7)
    channel = sound("n1024", samples, sync=True, **ZONE)
    assert (channel.power_delay_profile.argmax(), channel.first_delay) == pytest.approx((0, 0), abs=0.5)


@pytest.mark.parametrize(
    ("fading_bins", "fastest", "trouble"),
    [(0.05, 0, None), (0.1, 1, None), (2, 3, None), (0.1, 1, 3), (0.1, 1, 700), (0.1, 1, "dc")],
)
def test_two_radios_with_no_line_of_sight_keep_one_time_base(fading_bins, fastest, trouble):
    fading = Fading.of(FLAGS, [0, 2.4, 5.7, 11.2], [-3, 0, -2, -8], fading_bins, 5)
    zone = {"min_delay": -4, "max_delay": 16, "max_doppler": fastest}
    one_clock = sound(FLAGS, noisy(between_radios(FLAGS, fading, 200, 0, 0, 0)), **zone)
    samples = noisy(between_radios(FLAGS, fading, 200, -12, 333.3, 17.4)) + (trouble == "dc")
    if isinstance(trouble, int):  # A gap that no tag marks.
        samples = np.delete(samples, slice(100_400, 100_400 + trouble))
    sounder = Sounder(FLAGS, sync=True, **zone)
    snapshots, channel = sounder.process(samples), sounder.channel()
    assert channel.rms_delay_spread == pytest.approx(one_clock.rms_delay_spread, rel=0.03)
    assert channel.mean_delay == pytest.approx(one_clock.mean_delay, abs=0.25)
    assert channel.rms_doppler_spread == pytest.approx(one_clock.rms_doppler_spread, rel=0.08)
    assert len(snapshots) >= 180 * sounder.snapshots
    assert sounder.status()["clock_ppm"] == pytest.approx(-12, abs=1)
    sounder.reset()
    np.testing.assert_allclose(model.in_chunks(sounder, samples)["taps"], snapshots["taps"], atol=2e-3)


def test_coasting_carries_over_a_marked_gap_and_ends_with_the_signal():
    fading = Fading.of(FLAGS, [0, 5.7], [0, 0], 0.1, 1)
    samples, sounder = noisy(between_radios(FLAGS, fading, 120, 9, 50.5, 3.3)), Sounder(FLAGS, sync=True, **ZONE)
    sounder.process(samples[:60_000])
    sounder.skip(10_000)
    sounder.process(samples[70_000:])
    channel = sounder.channel()
    assert channel.rms_delay_spread == pytest.approx(2.85, rel=0.05)
    assert channel.rms_doppler_spread == pytest.approx(0.0707, rel=0.1)
    assert sounder.status()["unlocked_frames"] < 8
    sounder.process(0.03 * model.noise(30 * 1024))
    assert sounder.status()["locked"] is False


@pytest.mark.parametrize("name", ["radio4096", "burst1024", "trio1024", "preamble256"])
def test_the_defaults_find_the_paths_of_a_recording(name):
    flags = flagcore.load(name)
    far = (0.8 * flags.max_delay + 0.3, -0.4 * flags.max_doppler)
    channel = sound(name, simulate(name, [(0, 0, 60), (*far, 50)], frames=20))
    assert_statistics(channel, [(0, 0, 1), (*far, 0.1**0.5)], 0.08)


@pytest.mark.parametrize("samples", [np.zeros(5000, complex), fixed_paths(FLAGS, STILL, 1)], ids=["zeros", "one frame"])
@pytest.mark.parametrize("fastest", [0, 3])
def test_next_to_nothing_is_no_fault(samples, fastest):
    channel = sound(FLAGS, samples, **ZONE | {"max_doppler": fastest})
    expected = spread([0, 3.5, 9.2], [1, 0.25, 0.09]) if samples.any() else np.nan
    assert channel.rms_delay_spread == pytest.approx(expected, abs=0.05, nan_ok=True)


def test_a_whole_period_of_taps_with_a_carrier():
    flags, paths = flagcore.waveform("m-sequence", 511, 4, length=1023), [(0.5, 0, 1), (300.3, 0, 0.5)]
    samples = noisy(fixed_paths(flags, paths, 20)) + interference(flags, "carrier", 0, 20, 0) + 0.3
    assert_statistics(sound(flags, samples, min_delay=-100, max_delay=450, max_doppler=0), paths, 0.5)


def test_the_defaults_give_up_doppler_for_the_delays_of_a_short_code():
    flags = flagcore.waveform("m-sequence", length=31)
    assert_statistics(sound(flags, noisy(fixed_paths(flags, STILL, 60))), STILL, 0.1)


def test_the_power_of_a_crowded_short_frame_in_noise():
    flags, errors_db = flagcore.waveform("m-sequence", 24, 4, length=511), []
    for seed in range(4):
        delays = np.sort(np.random.default_rng(seed).uniform(0, 12, 10))
        sent = Fading.of(flags, delays, [0] * 10, 2, seed).received(flags, 100, 150)
        channel = sound(flags, noisy(sent, -10), **ZONE | {"min_delay": -4})
        errors_db.append(channel.power_db - 10 * np.log10(np.mean(abs(sent) ** 2)))
    assert np.sqrt(np.mean(np.square(errors_db))) < 0.5


def in_a_band(share, centre):
    spectrum = np.zeros(1024, complex)
    bins = np.arange(round(1024 * (centre - share / 2)), round(1024 * (centre + share / 2)))
    spectrum[bins] = np.exp(2j * np.pi * np.random.default_rng(3).random(len(bins)))
    return flagcore.waveform(np.fft.ifft(spectrum), 24, 4)


@pytest.mark.parametrize("paths", [STILL[1:2], STILL, MOVING], ids=["one", "still", "moving"])
@pytest.mark.parametrize(("share", "centre"), [(0.8, 0), (0.4, 0.2)])
def test_a_waveform_that_fills_a_part_of_the_band_widens_nothing(share, centre, paths):
    flags, zone = in_a_band(share, centre), ZONE | {"max_doppler": 3 * (paths is MOVING)}
    samples = fixed_paths(flags, paths, 20)
    channel = sound(flags, noisy(samples), **zone)
    assert_statistics(channel, paths)
    assert channel.power_db == pytest.approx(10 * np.log10(np.mean(abs(samples) ** 2)), abs=0.1)


@pytest.mark.parametrize(("length", "root"), [(509, 1), (139, 25)])
def test_a_zadoff_chu_sequence_is_sounded_where_it_is_unambiguous(length, root):
    flags = flagcore.waveform("zadoff-chu", length=length, root=root)
    assert_statistics(sound(flags, noisy(fixed_paths(flags, STILL, 30))), STILL)
    with pytest.raises(flagcore.OptionError, match=r"max_doppler .* second peak"):
        Sounder(flags, min_delay=0, max_delay=11, max_doppler=2)


@pytest.mark.parametrize("snr_db", [0, 50])
@pytest.mark.parametrize("fastest", [0, 3])
@pytest.mark.parametrize("silence", [slice(25_300), slice(30_700, None), slice(20_500, 22_100)], ids=str)
def test_a_silence_is_no_part_of_the_channel(silence, fastest, snr_db):
    sent = fixed_paths(FLAGS, STILL, 40)
    power_db = 10 * np.log10(np.mean(abs(sent) ** 2))
    sent[silence] = 0
    samples = noisy(sent, snr_db)
    if silence.start and silence.stop:  # A driver fills a gap with zeros.
        samples[silence] = 0
    channel = sound(FLAGS, samples, **ZONE | {"max_doppler": fastest})
    assert_statistics(channel, STILL, 0.08)
    assert channel.power_db == pytest.approx(power_db, abs=0.15)
    assert channel.k_factor_db > 10
