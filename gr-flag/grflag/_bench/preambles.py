"""The preamble detector: what it finds, what it costs, and GNU Radio's `corr_est_cc` beside it."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import flagcore
from flagcore import PreambleDetector
from flagcore._preamble.heads import chirps_of
from flagcore._search.threshold import against_frame

from . import packets
from .packets import SET, Stream, find
from .quality import ninety_percent
from .rows import Row
from .timing import Rival, take_turns

_PACKETS = 1024  # In a timed run
_PFA = 1e-5  # For the false alarms: often enough to count.


def _false_alarm_rows(count: int, air: Sequence[Path]) -> Iterator[Row]:
    random, finder = np.random.default_rng(0), PreambleDetector(SET, pfa=_PFA)
    noise = random.standard_normal(2 * count, np.float32).view(np.complex64)
    inputs = {
        "noise": noise,
        "payload": 30 * packets.qpsk(random, count) + noise,
        "a carrier": 30 * np.exp(0.7j * np.arange(count)) + noise,
        "DC": 30 + noise,
    }
    for name, samples in (inputs | {path.name: flagcore.read(path, channel=0).samples for path in air}).items():
        alarms = len(find(finder, samples))
        note = f"{alarms} in {len(samples)} samples"
        yield Row(f"Preambles: false alarms on {name}", alarms / len(samples) / _PFA, "x asked", high=2, note=note)
    if not air:
        yield Row.skipped("Preambles: false alarms on real air", "recording: give --air")
    yield Row("Preambles: false alarms on zeros", len(find(finder, 0 * noise)), "", high=0)


def _carrier_rows(count: int) -> Iterator[Row]:
    stream, finder = Stream.of([20] * count, 4, 300), PreambleDetector(SET)
    for name, frequency in (("DC", 0.0), ("a carrier", 0.11)):
        tone = stream.truth["amplitude"][0] * np.exp(2j * np.pi * frequency * np.arange(len(stream.samples)))
        matches = [stream.match(find(finder, stream.samples + times * tone)["start"]) for times in (3, 5, 30)]
        wrong = sum(count - len(hits) + others for hits, _, others in matches)
        yield Row(f"Preambles: 20 dB under {name} of 3 to 30 times: missed or other", wrong, f"of {3 * count}", high=0)


def wifi_rows(path: Path) -> Iterator[Row]:
    """802.11a by cable, from openofdm (Apache-2.0)."""
    if not path.exists():
        yield Row.skipped("Preambles: Wi-Fi", path)
        return
    data = np.load(path, allow_pickle=False)
    finder = PreambleDetector(flagcore.waveform(data["reference"], periodic=False))
    stream = Stream(data["samples"], np.rec.fromarrays([data["starts"]], [("start", float)]))
    for hertz in (0, 170e3):
        turns = np.exp(2j * np.pi * hertz / data["rate"] * np.arange(len(stream.samples)))
        hits, _, others = stream.match(find(finder, stream.samples * turns)["start"], 1.5)
        yield Row(
            f"Preambles: Wi-Fi shifted by {hertz / 1e3:g} kHz, found less others", len(hits) - others, "of 19", low=19
        )


def latency(finder: PreambleDetector, stream: Stream) -> float:
    """The most samples from a preamble's end to its report, in preambles' lengths."""
    size, lates = len(flagcore.preamble(SET)), []
    for first in range(0, len(stream.samples), 16):
        lates += (first + 16 - finder.process(stream.samples[first : first + 16])["start"] - size).tolist()
    finder.finish()
    return max(lates) / size if len(lates) == len(stream.truth) else np.inf


def quality_rows(scale: float, air: Sequence[Path], data: Path) -> Iterator[Row]:
    count, finder, random = int(4000 * scale), PreambleDetector(SET), np.random.default_rng(1)
    stream = Stream.of([17.5] * count, 1, 300)
    share = 100 * len(stream.match(find(finder, stream.samples)["start"])[0]) / count
    yield Row("Preambles: found at 17.5 dB", share, "%", low=95)
    stream = Stream.of(snrs := random.uniform(13.5, 18.5, 2 * count), 2, 300)
    ours = ninety_percent(snrs, stream.match(find(finder, stream.samples)["start"])[0].tolist())
    threshold = against_frame(finder._search.level, len(flagcore.preamble(SET)))
    loss = ours - ninety_percent(snrs, packets.exhaustive(stream, threshold))
    yield Row(
        "Preambles: loss to a search of every start and frequency", loss, "dB", high=0.3, note=f"90 % at {ours:.1f} dB"
    )
    for gaps in ((100, 400), (0, 0)):
        stream = Stream.of(random.choice([22, 62], count), 3, 300, gaps)
        hits, _, others = stream.match(find(finder, stream.samples)["start"])
        name = f"Preambles: 22 and 62 dB, {gaps[0]} to {gaps[1]} samples apart"
        yield Row(f"{name}: missed", 100 - 100 * len(hits) / count, "%", high=0)
        yield Row(f"{name}: others", others, "", high=0)
    for snr_db in (20, 30, 40, 50, 60):
        stream = Stream.of([snr_db] * (count // 2), snr_db, 300)
        hits, reports, _ = stream.match((found := find(finder, stream.samples))["start"])
        errors = np.array([found[name][reports] - stream.truth[name][hits] for name in ("start", "frequency", "phase")])
        errors[2] = np.angle(np.exp(1j * errors[2]))
        worst = np.max(np.mean(errors**2, axis=1) / packets.bounds(stream))
        yield Row(f"Preambles: worst MSE of start, frequency and phase, {snr_db} dB", worst, "x bound", high=1.3)
    yield Row("Preambles: latest report", latency(finder, Stream.of([30] * 100)), "lengths", high=16)
    yield from _carrier_rows(count // 10)
    yield from _false_alarm_rows(int(1e7 * scale), [*air, *sorted(data.glob("harder_air/*.c[su]*"))])
    yield from wifi_rows(data / "captures" / "wifi.npz")


def _hostile() -> dict[str, tuple[np.ndarray, Callable[[np.ndarray], bool]]]:
    """Each input, with a check of the starts that it gives. Every one opens with a true packet."""
    head, (chirp,) = flagcore.preamble(SET), chirps_of(flagcore.load(SET), 1)
    opening, crowded = Stream.of([30]), Stream.of([30] * 4 * _PACKETS, payload=0, gaps=(0, 0))

    def train(wave: np.ndarray, spacing: int, most: float) -> tuple[np.ndarray, Callable[[np.ndarray], bool]]:
        pulses = np.zeros(1024 * _PACKETS, complex)
        pulses[::spacing] = packets.qpsk(np.random.default_rng(0), len(pulses[::spacing]))
        samples = np.r_[opening.samples, np.fft.ifft(np.fft.fft(pulses) * np.fft.fft(wave, len(pulses)))]
        return samples.astype(np.complex64), lambda starts: opening.is_found(starts[:1]) and len(starts) <= most

    return {
        "preambles back to back": (crowded.samples, crowded.is_found),
        "overlapping preambles": train(head, 61, 4 * _PACKETS + 2),
        "overlapping chirps": train(chirp(np.arange(len(head))), 61, 50),
    }


def cost_rows(rounds: int) -> Iterator[Row]:
    busy, finder = Stream.of([30] * _PACKETS), PreambleDetector(SET)

    def rival(samples: np.ndarray, check: Callable[[np.ndarray], bool]) -> Rival:
        return Rival(len(samples), lambda: lambda: find(finder, samples)["start"], check)

    hostile = {name: rival(*case) for name, case in _hostile().items()}
    with_dc = rival(busy.samples + np.float32(30 * busy.truth["amplitude"][0]), busy.is_found)
    rates = take_turns({"busy": rival(busy.samples, busy.is_found), "DC": with_dc, **hostile}, 2 * rounds)
    yield Row("Preambles in Python, on busy input", rates["busy"], "MS/s")
    for name in hostile:
        yield Row(f"The same on {name}", rates["busy"] / rates[name], "x the cost", rates[name], high=5)
    yield Row("The same under DC", rates["busy"] / rates["DC"], "x the cost", rates["DC"])


def tagged_starts(path: Path, make: Callable[[], list[Any]]) -> Callable[[], np.ndarray]:
    """Prepares a flowgraph that plays a file through each block. The call runs it, and returns the tags' places."""
    from gnuradio import blocks, gr

    graph, source, sinks, made = gr.top_block(), blocks.file_source(gr.sizeof_gr_complex, str(path)), [], make()
    for block in made:
        sinks.append(blocks.tag_debug(gr.sizeof_gr_complex, "", "corr_start"))
        sinks[-1].set_display(False)
        sinks[-1].set_save_all(True)
        graph.connect(source, block, sinks[-1])
    # `corr_est_cc` delays by the preamble's length. Both blocks tag the sample before the start.
    delay = getattr(made[0], "delay", len(flagcore.preamble(SET))) - 1

    def run() -> np.ndarray:
        graph.run()
        return np.sort([tag.offset - delay for sink in sinks for tag in sink.current_tags()])

    return run


def stock(frequency: float = 0.0, threshold: float = 0.3) -> Any:
    """`corr_est_cc` with a fixed threshold, for preambles of unit power. Its default threshold depends on the level."""
    from gnuradio import digital

    head = flagcore.preamble(SET)
    turned = head * np.exp(2j * np.pi * frequency * np.arange(len(head)))
    return digital.corr_est_cc(turned.tolist(), 1, 0, threshold, digital.THRESHOLD_ABSOLUTE)


def block_rows(rounds: int, with_bank: bool) -> Iterator[Row]:
    """The single stock filter gets packets with no offset, since it would find no others."""
    from gnuradio import flag

    size = len(flagcore.preamble(SET))
    level = 10 * np.log10(size * 10)  # 10 dB a sample
    bank = np.arange(-size // 4, size // 4 + 1) / (2 * size)
    cases: dict[str, tuple[Stream, Callable[[], list[Any]]]] = {
        "corr_est_cc": (still := Stream.of([level] * 4 * _PACKETS, offsets=(0, 0)), lambda: [stock()]),
        "ours": (still, lambda: [flag.preamble_detector(SET)]),
        "correcting": (still, lambda: [flag.preamble_detector(SET, correct=True)]),
    }
    if with_bank:
        cases["bank"] = Stream.of([level] * 200), lambda: [stock(frequency) for frequency in bank]
    with tempfile.TemporaryDirectory() as folder:

        def rival(name: str, stream: Stream, make: Callable[[], list[Any]]) -> Rival:
            (stream.samples / np.float32(np.sqrt(10))).tofile(path := Path(folder, name))

            def check(starts: np.ndarray) -> bool:
                hits, _, others = stream.match(starts, 1.5)
                return len(hits) >= 0.95 * len(stream.truth) and (name in ("bank", "corr_est_cc") or not others)

            return Rival(
                len(stream.samples), lambda: tagged_starts(path, make), check, name not in ("bank", "corr_est_cc")
            )

        rates = take_turns({name: rival(name, *case) for name, case in cases.items()}, rounds)
    theirs = rates.pop("corr_est_cc")
    yield Row("The preamble block, beside corr_est_cc", rates["ours"] / theirs, "x its rate", rates["ours"], low=0.5)
    yield Row("The same with correct=True", rates["correcting"] / theirs, "x its rate", rates["correcting"])
    if with_bank:
        yield Row(
            f"A bank of {len(bank)} corr_est_cc, for the same span", rates["bank"] / theirs, "x its rate", rates["bank"]
        )


def offset_rows(picture: str, count: int) -> Iterator[Row]:
    """At 10 dB a sample and at the level that the stock block's threshold expects."""
    from gnuradio import flag

    from .._plots import check_plot_path, new_figure, save

    check_plot_path(picture)
    makers = {"Flag preamble detector": lambda: [flag.preamble_detector(SET)], "corr_est_cc": lambda: [stock()]}
    offsets, shares = np.geomspace(1e-4, 0.125, 24), {name: list[float]() for name in makers}
    with tempfile.TemporaryDirectory() as folder:
        for seed, offset in enumerate(offsets):
            stream = Stream.of([34.1] * count, seed, 300, offsets=(offset, offset))
            (stream.samples / np.float32(np.sqrt(10))).tofile(path := Path(folder, "packets"))
            for name, make in makers.items():
                shares[name].append(100 * len(stream.match(tagged_starts(path, make)())[0]) / count)
    figure, ((axes,),) = new_figure(1, 1, 6.4, 3.2)
    for name, found in shares.items():
        axes.semilogx(100 * offsets, found, ".-", label=name)
        yield Row(
            f"{name}: largest offset with 95 % found", 100 * offsets[np.array(found) >= 95].max(initial=0), "% of rate"
        )
    axes.set(xlabel="Frequency offset (% of the sample rate)", ylabel="Preambles found (%)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, picture)
