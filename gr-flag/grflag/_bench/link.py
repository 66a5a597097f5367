"""The link: what it costs, what it delivers, and its packet loss beside OFDM."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

import flagcore

from . import ofdm
from .fading import Fading
from .rows import Row
from .timing import Rival, WrongResult, take_turns, transform

SET, LENGTH = "radio4096", 4096
_PACKETS = 200
_SEEDS = 10
_DELIVERED = 97  # Per cent.
_IDLE_FRAMES = 3  # That `modulate` adds.
_NAMES = {"qpsk": "QPSK", "16qam": "16-QAM"}


class Case(NamedTuple):
    modulation: str
    snr_db: float
    doppler: float  # The highest, in cycles a frame.

    def __str__(self) -> str:
        return f"{_NAMES[self.modulation]} at {self.snr_db:g} dB and {self.doppler:g} cycles"

    def channel(self, seed: int, jakes: bool = True) -> Fading:
        return Fading.of(self.snr_db, self.doppler / LENGTH, seed, jakes)


_QPSK, _QAM = Case("qpsk", 13, 8), Case("16qam", 23, 4)


def _packets(count: int, seed: int) -> list[bytes]:
    random = np.random.default_rng(seed)
    return [random.bytes(size) for size in random.integers(100, 701, count)]


def _per_cent(received: list[bytes], sent: list[bytes]) -> float:
    if not set(received) <= set(sent):
        raise WrongResult("a packet was delivered that had not been sent")
    return 100 * len(set(received)) / len(sent)


def _receiving(heard: np.ndarray, check: Callable[[list[bytes], dict[str, Any]], bool]) -> Rival:
    receiver = flagcore.Demodulator(SET)

    def prepare() -> Callable[[], list[bytes]]:
        receiver.reset()
        return lambda: receiver.process(heard)

    return Rival(len(heard), prepare, lambda received: check(received, receiver.status()))


def cost_rows(rounds: int) -> Iterator[Row]:
    packets = _packets(_PACKETS, 0)
    sent = {name: flagcore.modulate(SET, packets, name) for name in _NAMES}

    def delivering(case: Case) -> Rival:
        heard = case.channel(0).heard(sent[case.modulation])
        return _receiving(heard, lambda received, _: _per_cent(received, packets) >= _DELIVERED)

    hopeless = _QAM._replace(snr_db=9, doppler=16).channel(0).heard(sent["16qam"])
    rivals = {
        f"Link, {_QPSK}": delivering(_QPSK),
        f"Link, {_QAM}": delivering(_QAM),
        "Link, QPSK at 23 dB on six paths that stand still": delivering(Case("qpsk", 23, 0)),
        "Link, locked on frames that never decode": _receiving(
            hopeless, lambda _, status: status["failed_frames"] > 0.9 * len(hopeless) / LENGTH - _IDLE_FRAMES - 2
        ),
        "Link, the modulator": Rival(
            len(sent["qpsk"]),
            lambda: lambda: flagcore.modulate(SET, packets),
            lambda samples: flagcore.Demodulator(SET).process(samples) == packets,
        ),
    }
    rates = take_turns(rivals | {"unit": transform(LENGTH)}, rounds)
    for name in rivals:
        most = 1000 if name.endswith(str(_QPSK)) else None
        yield Row(name, rates["unit"] / rates[name], "FFT-equivalents", rates[name], high=most)


def quality_rows(scale: float) -> Iterator[Row]:
    receiver, seeds = flagcore.Demodulator(SET), range(math.ceil(_SEEDS * scale))

    def delivered(heard: np.ndarray, packets: list[bytes]) -> float:
        receiver.reset()
        return _per_cent(receiver.process(heard) + receiver.finish(), packets)

    for case, least_bits in ((_QPSK, 0.9), (_QAM, 1.8)):
        shares, bits = collections.defaultdict(list), []
        for seed in seeds:
            packets = _packets(_PACKETS, seed)
            sent = flagcore.modulate(SET, packets, case.modulation)
            bits.append(8 * sum(map(len, packets)) / len(sent))
            for kind, jakes in (("Jakes", True), ("a Doppler to a path", False)):
                shares[kind].append(delivered(case.channel(seed, jakes).heard(sent), packets))
        for kind, each in shares.items():
            yield Row(f"Link, {case}, {kind}", min(each), "% delivered", low=_DELIVERED, note=f"worst of {len(each)}")
        yield Row(f"Link, {_NAMES[case.modulation]}: payload", min(bits), "bits/sample", low=least_bits)

    packets = _packets(_PACKETS, 0)
    heard = _QPSK.channel(0).heard(flagcore.modulate(SET, packets))
    gaps = np.linspace(0, len(heard), 12, dtype=int)[1:-1]
    lost = round(_PACKETS * (1 - delivered(np.delete(heard, gaps[:, None] + np.arange(1001)), packets) / 100))
    yield Row("Link, gaps of 1001 samples: packets lost at each", lost / len(gaps), "")
    yield Row("Link, those gaps: error of the lost count", abs(receiver.status()["lost_packets"] - lost), "", high=0)


class _Panel(NamedTuple):
    """Packet loss as the field `swept` of `case` takes each of `values`."""

    title: str
    case: Case
    swept: str
    values: Sequence[float]
    scale: str = "linear"


_PANELS = (
    _Panel("QPSK at 13 dB", _QPSK, "doppler", (0.1, *range(4, 49, 4))),
    _Panel("16-QAM at 23 dB", _QAM, "doppler", (0.1, *range(2, 25, 2))),
    _Panel(
        "QPSK at 30 dB", _QPSK._replace(snr_db=30), "doppler", (0.01, 0.03, 0.1, 0.3, 1, 4, 8, 16, 24, 32, 48), "log"
    ),
    _Panel("QPSK at 1 cycle a frame", _QPSK._replace(doppler=1), "snr_db", range(3, 14)),
)
_STREAMS, _STREAM_PACKETS = 5, 40  # At each point. Each stream has a channel of its own.
_CARRIERS = {32: "C2", 64: "C1", 256: "C4"}  # With their colours.
_OURS, _STOCK = "Flag link", "GNU Radio's OFDM"
_TOLERATED = 100 - _DELIVERED


class _Stream:
    """One set of packets, sent by each link in turn."""

    def __init__(self, modulation: str, seed: int) -> None:
        self._seed = seed
        self._packets = _packets(_STREAM_PACKETS, seed)
        self._sent = flagcore.modulate(SET, self._packets, modulation)

    @functools.cached_property
    def _stock_sent(self) -> np.ndarray:
        return ofdm.stock_signal(self._packets, len(self._sent) - _IDLE_FRAMES * LENGTH)

    def losses(self, case: Case) -> dict[str, float]:
        """In per cent. The stock link has no 16-QAM."""
        channel = case.channel(self._seed)
        receiver = flagcore.Demodulator(SET, max_doppler=max(math.ceil(case.doppler), flagcore.load(SET).max_doppler))
        received = {_OURS: receiver.process(channel.heard(self._sent)) + receiver.finish()}
        for carriers in _CARRIERS:
            received[_told(carriers)] = ofdm.told(SET, self._packets, case.modulation, channel, carriers)
        if case.modulation == "qpsk":
            received[_STOCK] = ofdm.stock_packets(channel.heard(self._stock_sent))
        return {name: 100 - _per_cent(packets, self._packets) for name, packets in received.items()}


def _told(carriers: int) -> str:
    return f"Told OFDM, {carriers} subcarriers"


def _curves(panel: _Panel, streams: int) -> dict[str, np.ndarray]:
    curves: dict[str, np.ndarray] = collections.defaultdict(lambda: np.zeros(len(panel.values)))
    for seed in range(streams):
        stream = _Stream(panel.case.modulation, seed)
        for index, value in enumerate(panel.values):
            for name, loss in stream.losses(panel.case._replace(**{panel.swept: value})).items():  # type: ignore[arg-type]
                curves[name][index] += loss / streams
    return curves


def _draw(axes: Any, panel: _Panel, curves: dict[str, np.ndarray]) -> None:
    styles = {_told(carriers): f"{colour}.--" for carriers, colour in _CARRIERS.items()}
    styles |= {_OURS: "C0o-", _STOCK: "C3s-"}
    for name, losses in curves.items():
        axes.plot(panel.values, losses, styles[name], label=name, markersize=5)
    label = f"Highest Doppler (cycles in {LENGTH} samples)" if panel.swept == "doppler" else "SNR (dB)"
    axes.set(title=panel.title, xscale=panel.scale, xlabel=label, ylabel="Packets lost (%)", ylim=(-3, 103))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)


def doppler_rows(picture: str, scale: float) -> Iterator[Row]:
    from gnuradio import gr

    from .._plots import check_plot_path, new_figure, save

    check_plot_path(picture)
    gr.logging().set_default_level(gr.log_levels.warn)  # The stock receiver logs each header that it loses.
    figure, grid = new_figure(2, 2, 4.4, 3.2)
    for axes, panel in zip(grid.flat, _PANELS, strict=False):
        curves = _curves(panel, math.ceil(_STREAMS * scale))
        _draw(axes, panel, curves)
        best, limit, unit = (
            (max, "highest Doppler", "cycles") if panel.swept == "doppler" else (min, "lowest SNR", "dB")
        )
        for name, losses in curves.items():
            held = np.array(panel.values)[losses <= _TOLERATED]
            note = "lost %: " + " ".join(f"{loss:.0f}" for loss in losses)
            yield Row(f"{panel.title}, {name}: {limit}", best(held, default=math.nan), unit, note=note)
    grid[1, 0].legend(fontsize="x-small", loc="upper left")
    save(figure, picture)
