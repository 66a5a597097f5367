"""What a user might pick instead, on the same sample count and the same span of range and velocity."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.fft

from flagcore import SequenceSet
from flagcore._compute.fft import Transform
from flagcore._compute.fftw import pyfftw
from flagcore._compute.kernel import kernel

from .. import _scenes
from .rows import Row
from .timing import Rival, Workload, take_turns

DELAY, DOPPLER = 21, 5  # The peers search whole bins, so their echo lies on one.
PULSES, PULSE = 32, 128  # 4096 samples that span 128 delays and 32 Doppler bins, as the zone 64 x 16 does.


@kernel
def _products(spectrum: np.ndarray, first: int, step: int, reference: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        moved, target = spectrum[first + row * step :], out[row]
        for n in range(len(reference)):
            target[n] = moved[n] * reference[n]


@kernel
def _highest(cells: np.ndarray) -> tuple[Any, int, int]:
    best = (np.float32(0), 0, 0)
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            power = cells[row, column].real ** 2 + cells[row, column].imag ** 2
            if power > best[0]:
                best = (power, row, column)
    return best


def _on_grid(flags: SequenceSet, frames: int) -> np.ndarray:
    return _scenes.simulate(flags, [[_scenes.Echo(DELAY, DOPPLER, 30)]] * frames, 1)


def _all_right(places: list) -> bool:
    return bool(places) and all(tuple(place) == (DELAY, DOPPLER) for place in places)


def line_by_line(flags: SequenceSet) -> Rival:
    """One product and one inverse transform for each Doppler bin, in batches that stay in the cache."""
    size, delays, dopplers = flags.length, flags.max_delay, flags.max_doppler
    frames = _on_grid(flags, 16).reshape(-1, size)
    forward, inverse = Transform(1, size), Transform(8, size, inverse=True)
    reference = scipy.fft.fft(np.roll(flags.reference[0], -delays)).conj().astype(np.complex64)

    def search(frame: np.ndarray) -> tuple[int, int]:
        forward.source[0] = frame
        spectrum, best = np.pad(forward(1)[0], dopplers, mode="wrap"), (0.0, 0, 0)
        for first in range(0, 2 * dopplers + 1, 8):
            count = min(8, 2 * dopplers + 1 - first)
            _products(spectrum, first, 1, reference, inverse.source[:count])
            power, row, column = _highest(inverse(count)[:, : 2 * delays + 1])
            best = max(best, (power, column - delays, first + row - dopplers))
        return best[1:]

    return Rival(frames.size, lambda: lambda: list(map(search, frames)), _all_right, finds=False)


def _pulse_echoes(spectra: np.ndarray, frames: int) -> np.ndarray:
    """Frames of PULSES cyclic pulses with these spectra, as they return from the echo at 30 dB."""
    pulses = scipy.fft.ifft(spectra * np.exp(-2j * np.pi * DELAY * np.arange(PULSE) / PULSE)).ravel()
    echo = 31.6 / np.linalg.norm(pulses) * pulses * np.exp(2j * np.pi * DOPPLER * np.arange(pulses.size) / pulses.size)
    noise = np.random.default_rng(1).standard_normal((frames, 2 * pulses.size)).view(complex) / np.sqrt(2)
    return (echo + noise).astype(np.complex64)


def pulse_doppler() -> Rival:
    """Compress each pulse, then transform across the pulses."""
    code = np.exp(2j * np.pi * np.random.default_rng(0).random(PULSE))
    batch, rows = 4, 4 * PULSES  # Frames that stay in the cache.
    batches = _pulse_echoes(np.tile(code, (PULSES, 1)), 256).reshape(-1, rows, PULSE)
    reference = code.conj().astype(np.complex64)
    forward, inverse = Transform(rows, PULSE), Transform(rows, PULSE, inverse=True)
    compressed = inverse.result.reshape(batch, PULSES, PULSE)
    across = pyfftw.FFTW(compressed, pyfftw.empty_aligned(compressed.shape, np.complex64), axes=(1,))

    def search(frames: np.ndarray) -> list[tuple[int, int]]:
        forward.source[:] = frames
        _products(forward(rows).ravel(), 0, PULSE, reference, inverse.source)
        inverse(rows)
        across.execute()
        return [_highest(cells)[:0:-1] for cells in across.output_array]

    return Rival(
        batches.size, lambda: lambda: [place for some in batches for place in search(some)], _all_right, finds=False
    )


def filter_bank(flags: SequenceSet) -> Rival:
    """A stock FFT filter for each Doppler bin. Picking the peak is left out of its time."""
    from gnuradio import blocks, filter, gr

    size, span, samples = flags.length, 2 * flags.max_delay + 1, _on_grid(flags, 64)
    dopplers = np.arange(-flags.max_doppler, flags.max_doppler + 1)

    def prepare() -> Callable[[], Any]:
        graph, source, sinks = gr.top_block(), blocks.vector_source_c(samples), []
        for doppler in dopplers:
            taps = (flags.reference[0] * np.exp(2j * np.pi * doppler * np.arange(size) / size))[::-1].conj()
            zone = blocks.keep_m_in_n(gr.sizeof_gr_complex, span, size, 0)
            sinks.append(blocks.vector_sink_c())
            graph.connect(
                source, filter.fft_filter_ccc(1, taps), blocks.skiphead(8, size - 1 - flags.max_delay), zone, sinks[-1]
            )
        return lambda: (graph.run(), sinks)[1]

    def check(sinks: list) -> bool:
        maps = np.abs([sink.data() for sink in sinks]).reshape(len(dopplers), -1, span).transpose(1, 0, 2)
        cells = [divmod(int(frame.argmax()), span) for frame in maps]
        return _all_right([(column - flags.max_delay, dopplers[row]) for row, column in cells])

    return Rival(len(samples), prepare, check, finds=False)


def ofdm_radar() -> Rival:
    """gr-radar's chain: transform, divide by the symbols sent, transform along both axes, and 2-D OS-CFAR."""
    import pmt
    from gnuradio import blocks, fft, gr, radar

    symbols = np.exp(0.5j * np.pi * np.random.default_rng(0).integers(4, size=(PULSES, PULSE)))
    samples, key = _pulse_echoes(symbols, 16).ravel(), "packet_len"

    def prepare() -> Callable[[], Any]:
        def packets(data: np.ndarray, repeat: bool) -> tuple[Any, Any]:
            return blocks.vector_source_c(data, repeat, PULSE), blocks.stream_to_tagged_stream(8, PULSE, PULSES, key)

        graph, results = gr.top_block(), blocks.message_debug()
        divide = radar.ofdm_divide_vcvc(PULSE, PULSE, [], 0, key)
        cfar = radar.os_cfar_2d_vc(PULSE, [4, 4], [1, 1], 0.78, 20, key)
        turns = (radar.transpose_matrix_vcvc(PULSE, PULSES, key), radar.transpose_matrix_vcvc(PULSES, PULSE, key))
        along, across = fft.fft_vcc(PULSE, True, []), fft.fft_vcc(PULSES, False, [])
        for block in (*turns, across):
            block.set_min_output_buffer(0, 4 * PULSE)
        graph.connect(*packets(symbols.ravel(), True), (divide, 0))
        graph.connect(*packets(samples, False), fft.fft_vcc(PULSE, True, []), (divide, 1))
        graph.connect(divide, along, turns[0], across, turns[1], cfar)
        graph.msg_connect(cfar, "Msg out", results, "store")
        return lambda: (graph.run(), results)[1]

    def check(results: Any) -> bool:
        places = []
        for index in range(results.num_messages()):
            message = results.get_message(index)
            items = (pmt.nth(n, message) for n in range(pmt.length(message)))
            fields = {str(pmt.nth(0, item)): pmt.to_python(pmt.nth(1, item)) for item in items}
            strongest = np.argmax(fields["power"]) if len(fields["power"]) else None
            places.append(() if strongest is None else (fields["axis_x"][strongest], fields["axis_y"][strongest]))
        return _all_right(places)

    return Rival(len(samples), prepare, check, finds=False)


def rows(flags: SequenceSet, rounds: int, with_gnuradio: bool) -> Iterator[Row]:
    rivals = {"Segmented pulse-Doppler on pyFFTW": pulse_doppler()}
    if with_gnuradio:
        rivals["Bank of GNU Radio FFT filters"] = filter_bank(flags)
        try:
            rivals["gr-radar's OFDM chain with its CFAR"] = ofdm_radar()
        except ImportError:
            yield Row("gr-radar's OFDM chain with its CFAR", np.nan, "", note="gr-radar is not installed")
    rates = take_turns({"flag": Workload.of(flags, 1).core(), **rivals}, rounds)
    for name in rivals:
        yield Row(f"Peer: {name}", rates[name] / rates["flag"], "x our speed", rates[name])
