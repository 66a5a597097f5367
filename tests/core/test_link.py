"""The link, through the independent channels of `fading`, and its parts beside naive twins."""

import copy
import functools
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import flagcore
from flagcore import FlagError
from flagcore._compute.lanes import aligned
from flagcore._link import branches, min_sum
from flagcore._link.code import code_of
from flagcore._link.equaliser import Equaliser
from flagcore._link.packets import Packer, Unpacker, unseal
from flagcore._link.spread import Spread

import fading

SET, N = "radio4096", 4096


@pytest.fixture
def receiver():
    return flagcore.Demodulator(SET)


@functools.cache
def scene():
    """Thirty packets, and what is heard of them through fast fading."""
    packets = fading.packets(30)
    return packets, fading.channel(flagcore.modulate(SET, packets), 15, 6 / N, start=1234)


def receive(receiver, *chunks):
    return [packet for chunk in chunks for packet in receiver.process(chunk)] + receiver.finish()


def is_in_order_among(received, sent):
    remaining = iter(sent)
    return all(packet in remaining for packet in received)


def noise(random, *shape):
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)).astype(np.complex64)


@pytest.mark.parametrize(("model", "sign"), [("jakes", 1), ("rays", -1), ("flat", -1)])
@pytest.mark.parametrize(("modulation", "snr_db", "doppler", "bits"), [("qpsk", 13, 8, 0.9), ("16qam", 23, 4, 1.8)])
def test_packets_cross_fast_fading(receiver, model, sign, modulation, snr_db, doppler, bits):
    seed = len(model) + snr_db
    packets = fading.packets(200, seed)
    sent = flagcore.modulate(SET, packets, modulation=modulation)
    heard = fading.channel(sent, snr_db, doppler / N, seed, model=model, offset=0.011 * sign, ppm=5 * sign)
    received = receive(receiver, heard)
    assert sent.dtype == np.complex64 and 8 * sum(map(len, packets)) / len(sent) >= bits
    assert len(received) >= 194 and is_in_order_among(received, packets)
    status = receiver.status()
    assert (status["packets"], status["lost_packets"]) == (len(received), 200 - len(received))
    assert status["modulation"] == modulation
    assert status["carrier_offset"] == pytest.approx(0.011 * N * sign, abs=doppler)


def test_the_status_measures_the_channel(receiver):
    assert receiver.status()["snr_db"] is None
    receiver.process(scene()[1])
    status = receiver.status()
    assert (status["locked"], status["locks"], status["failed_frames"]) == (True, 1, 0)
    measured = status["snr_db"], status["carrier_offset"], status["doppler_spread"]
    assert measured == pytest.approx((15, 0.011 * N, 6), abs=1.5)


@pytest.mark.parametrize("oversample", [1, 2])
def test_results_do_not_depend_on_the_chunks(random, oversample):
    packets = fading.packets(12)
    sent = flagcore.modulate(SET, packets, oversample=oversample)
    heard = np.delete(fading.channel(sent, 8, 4 / N / oversample), slice(25_000, 26_234))
    cuts = np.sort(np.r_[0, 1, 2, 2, random.integers(0, len(heard), 150)])
    whole, pieces = (flagcore.Demodulator(SET, oversample=oversample) for _ in range(2))
    received = receive(whole, heard)
    assert 4 < len(received) < 12 and receive(pieces, *np.split(heard, cuts)) == received
    assert pieces.status() == whole.status()


@pytest.mark.parametrize("gain", [np.float32(1e-35), np.float32(1e35), 1e-300j, 1e300])
def test_results_do_not_depend_on_the_scale_or_on_dc(receiver, gain):
    packets, heard = scene()
    samples = heard if isinstance(gain, np.float32) else heard.astype(complex)
    assert receive(receiver, (samples + 3) * gain) == packets


INTERFERERS = {
    "a carrier": lambda n: np.exp(0.777j * n),
    "three carriers and DC": lambda n: 300 * np.exp(-2j * n) + 3 * np.exp(0.5j * n) + np.exp(0.503j * n) + 30,
    "DC that wanders": lambda n: 10 + 3 * np.sin(n / 3000),
    "narrowband FM": lambda n: 5 * np.exp(1.3j * n + 6j * np.sin(n / 130)),
    "a keyed carrier": lambda n: np.exp(2j * n) * (n // 9001 % 2),
    "impulses": lambda n: 100 * (n % 1777 == 0),
}


@pytest.mark.parametrize("kind", INTERFERERS)
def test_an_interferer_stronger_than_the_signal_costs_no_packet(receiver, kind):
    packets, heard = scene()
    assert receive(receiver, heard[:50_000] + INTERFERERS[kind](np.arange(50_000)))[:9] == packets[:9]


def test_the_transmitters_lo_leakage_costs_no_packet(receiver):
    packets = fading.packets(8)
    sent = flagcore.modulate(SET, packets)
    assert receive(receiver, fading.channel(sent + sent.std(), 18, 8 / N)) == packets


@pytest.mark.parametrize("carrier", [0, 0.25])
def test_the_crests_of_a_still_channels_response_are_not_cut_out(receiver, carrier):
    packets = fading.packets(8)
    sent = flagcore.modulate(SET, packets, "16qam")
    heard = fading.channel(sent, 25, 0, 3, model="rays", spread=[0, 2, 4, 6, 8, 10], paths=[3, 1, 1, 1, 1, 1])
    assert receive(receiver, heard + carrier * np.exp(0.7j * np.arange(len(heard)))) == packets


def _replaced(values):
    return lambda heard: np.r_[heard[:48_500], np.resize(values, 15_000), heard[63_500:]]


BREAKS = {
    "an overflow": lambda heard: np.delete(heard, slice(48_500, 55_289)),
    "whole frames dropped": lambda heard: np.delete(heard, slice(48_500, 48_500 + 2 * N)),
    "an underflow": lambda heard: np.insert(heard, 48_500, np.zeros(21_001)),
    "silence": _replaced(0),
    "not numbers": _replaced([np.nan, np.inf]),
    "a jammer": _replaced(30 * noise(np.random.default_rng(0), 15_000)),
    "a new carrier": lambda heard: heard * np.exp(-1.1j * np.maximum(np.arange(len(heard)) - 48_500, 0)),
}


@pytest.mark.parametrize("kind", BREAKS)
def test_it_locks_again_and_counts_what_was_lost(receiver, kind):
    packets, heard = scene()
    received = receive(receiver, BREAKS[kind](heard))
    assert is_in_order_among(received, packets)
    assert received[:9] == packets[:9] and received[-10:] == packets[-10:]
    assert 0 < receiver.status()["lost_packets"] == 30 - len(received) <= 9


@pytest.mark.parametrize("snr_db", [5, 6])
def test_a_failing_link_gives_no_wrong_packet_and_counts_every_loss(receiver, snr_db):
    packets = fading.packets(40)
    sent = flagcore.modulate(SET, packets)
    heard = fading.channel(sent, snr_db, 1 / N, start=0, offset=0, ppm=0)
    received = receive(receiver, heard[: len(sent) - N], sent[-N:] * 3, np.zeros(N, complex))
    assert 0 < len(received) < 40 and is_in_order_among(received, packets)
    assert receiver.status()["lost_packets"] == 40 - len(received)


def test_a_late_listener_and_a_restarted_sender_lose_nothing_that_they_could_have_had(receiver):
    packets, heard = scene()
    again = flagcore.modulate(SET, [b"again"], "16qam")
    received = receive(receiver, heard[60_000:], again)
    assert len(received) > 10 and received == [*packets, b"again"][-len(received) :]
    assert receiver.status()["lost_packets"] == 0


def test_there_is_no_lock_without_a_flag(receiver, random):
    for samples in (noise(random, 20 * N), np.zeros(5 * N, complex), np.exp(0.3j * np.arange(20 * N))):
        receiver.reset()
        assert receiver.process(samples) == []
        assert [receiver.status()[name] for name in ("locked", "locks", "failed_frames")] == [False, 0, 0]


@pytest.mark.parametrize(("flags", "row"), [("trio1024", 2), ("authors", 0), ("steep", 0)], indirect=["flags"])
def test_other_sets_carry_packets(flags, row):
    packets = fading.packets(5)
    sent = flagcore.modulate(flags, packets, sequence=row)
    heard = fading.channel(sent, 20, 1 / flags.length, spread=4, offset=-0.3)
    assert receive(flagcore.Demodulator(flags, sequence=row), heard) == packets


def test_the_smallest_and_the_largest_packets(receiver):
    packets = [b"", b"\0", bytes(65531), b"", b"\xff" * 1000]
    sent = flagcore.modulate(SET, packets, "16qam", amplitude=0.5)
    assert receive(receiver, sent) == packets
    assert 0.45 < abs(sent).max() <= 0.5
    assert receive(receiver, flagcore.modulate(SET, [])) == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: flagcore.modulate(SET, [bytes(65532)]), "65532 bytes is too large"),
        (lambda: flagcore.modulate(SET, b"one packet"), "list of bytes"),
        (lambda: flagcore.modulate(SET, ["text"]), "must be bytes"),
        (lambda: flagcore.modulate(SET, [], "8psk"), "modulation"),
        (lambda: flagcore.modulate("burst1024", []), "continuous pilot"),
        (lambda: flagcore.Demodulator(SET, sequence=1), "sequence"),
        (lambda: flagcore.Demodulator(SET, max_doppler=65), "max_doppler"),
        (lambda: flagcore.Demodulator(SET).process(np.zeros(10)), "complex"),
        (lambda: flagcore.Demodulator(SET).process(np.zeros((2, 10), complex)), "one row"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(FlagError, match=cause):
        call()


def test_copies_and_threads(receiver):
    packets, heard = scene()
    twins = [copy.deepcopy(receiver), pickle.loads(pickle.dumps(receiver))]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda each: each.process(heard), [*twins, receiver, receiver]))
    assert results == [packets] * 4
    with pytest.raises(TypeError, match="stream has begun"):
        copy.copy(receiver)

    sender = flagcore.Modulator(SET)
    sender.send(bytes(2000))
    for _ in range(3):
        sender.frame()
    np.testing.assert_array_equal(copy.copy(sender).frame(), sender.frame())


def test_memory_does_not_grow_with_the_chunk(receiver):
    heard = np.r_[flagcore.modulate(SET, [bytes(60_000)], "16qam"), np.zeros(2**21, np.complex64)]
    tracemalloc.start()
    received = receiver.process(heard)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(received) == 1 and peak < heard.nbytes / 3


@given(st.lists(st.binary(max_size=90), max_size=12), st.integers(17, 60), st.sets(st.integers(0, 30)))
def test_every_packet_is_delivered_or_counted_whichever_frames_are_lost(packets, size, lost_frames):
    packer, unpacker, messages = Packer(), Unpacker(), []
    for packet in packets:
        packer.add(packet)
    while packer.waiting:
        messages.append(packer.message(size, idle=False))
    kept = {number: message for number, message in enumerate(messages) if number not in lost_frames}
    kept[len(messages)] = packer.message(size, idle=True)
    received = []
    for (number, message), before in zip(kept.items(), [0, *kept], strict=False):
        received += unpacker.take(*unseal(message), number - before)
    assert is_in_order_among(received, packets) and unpacker.lost == len(packets) - len(received)
    assert lost_frames or received == packets


@given(st.integers(0, 8 * 40 - 1))
def test_a_message_with_a_wrong_bit_is_not_opened(bit):
    message = bytearray(Packer().message(40, idle=True))
    message[bit // 8] ^= 1 << bit % 8
    assert unseal(bytes(message)) is None


def test_the_signal_on_the_air_stays_the_same():
    """Two ends of different releases must understand each other."""
    symbols = flagcore.modulate(SET, [b"gr-flag"], "16qam")
    probe = np.exp(1j * np.arange(len(symbols)) ** 2.0)
    assert np.vdot(probe, symbols) == pytest.approx(-5.6749 - 7.2983j, abs=1e-3)


def test_the_decoder_is_layered_min_sum_on_the_encoders_code(random):
    code, lifting = code_of(31), 31
    checks = [
        [column * lifting + (index + shift) % lifting for row, column, shift in code.blocks if row == block_row]
        for block_row in range(16)
        for index in range(lifting)
    ]
    codeword = code.encode(random.integers(0, 2, code.message_bits, np.uint8))
    assert not any(codeword[bits].sum() % 2 for bits in checks)

    llrs = (1 - 2.0 * codeword + 0.7 * random.standard_normal(code.length)).astype(np.float32)
    decoded = min_sum.decode(code, llrs.copy())
    assert np.sum((llrs < 0) != codeword) > 50
    np.testing.assert_array_equal(decoded.llrs < 0, codeword)
    replies = [np.zeros(len(bits)) for bits in checks]
    for _ in range(decoded.sweeps):
        for bits, reply in zip(checks, replies, strict=True):
            inputs = llrs[bits] - reply
            others = [np.delete(inputs, index) for index in range(len(bits))]
            reply[:] = [0.8 * np.prod(np.sign(each)) * abs(each).min() for each in others]
            llrs[bits] = inputs + reply
    np.testing.assert_allclose(decoded.llrs, llrs, rtol=1e-3, atol=1e-3)


def test_the_tap_estimates_kernels_beside_numpy(random):
    known, heard, gains = noise(random, 100), noise(random, 96), noise(random, 6, 3)
    spectra = aligned((3, 128), np.complex64)
    spectra[:] = noise(random, 3, 128) / 128
    rows = branches.convolve(known, spectra)
    np.testing.assert_allclose(rows, 128 * np.fft.ifft(np.fft.fft(known, 128) * spectra), atol=1e-4)

    blocks = rows[:, :96].reshape(3, 6, 16)
    grams, matched = branches.correlate(rows, heard, 16)
    np.testing.assert_allclose(grams, np.einsum("rbn,sbn->brs", blocks.conj(), blocks), atol=1e-3)
    np.testing.assert_allclose(matched, np.einsum("rbn,bn->br", blocks.conj(), heard.reshape(6, 16)), atol=1e-3)

    sloped = gains.T[..., None] + np.gradient(gains, 16, axis=0).T[..., None] * (np.arange(16) - 7.5)
    np.testing.assert_allclose(
        branches.subtract(heard, rows, gains), heard - (sloped * blocks).sum(0).ravel(), atol=1e-4
    )


def test_the_equaliser_beside_the_mmse_formula(random):
    taps, size, variance, noise_power = np.array([0.3j, 1, -0.4], np.complex64), 128, 0.6, 0.2
    spread = Spread(-1, 1, np.arange(-1, 2), taps[:, None], np.ones(1), 0, 1)
    residual = noise(random, size)
    gains, variances = np.ones((4, 1), np.complex64), np.full(4, variance, np.float32)
    corrections, errors = Equaliser(spread, 32)(residual, gains, variances, noise_power)

    channel = sum(tap * np.eye(size, k=-delay) for delay, tap in zip(spread.delays, taps, strict=True))
    filters = channel.conj().T @ np.linalg.inv(variance * channel @ channel.conj().T + noise_power * np.eye(size))
    own_gain = (filters @ channel)[64, 64].real
    np.testing.assert_allclose(corrections[16:-16], (filters @ residual / own_gain)[16:-16], atol=2e-3)
    np.testing.assert_allclose(errors, 1 / own_gain - variance, rtol=1e-3)
