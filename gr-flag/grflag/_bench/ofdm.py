"""The link's two rivals. Each gets the link's channel, mean power and payload rate, and returns what it delivered."""

import numpy as np
import scipy.fft

import flagcore
from flagcore._link.code import ROWS, Code
from flagcore._link.constellations import CONSTELLATIONS
from flagcore._link.layout import Layout
from flagcore._link.min_sum import decode
from flagcore._link.packets import Packer, Unpacker, unseal

from .fading import SPREAD, Fading
from .timing import WrongResult

_PREFIX = 16  # Samples, as in the stock link.
_EARLY = (_PREFIX - SPREAD) // 2  # The FFT begins so early, which puts the paths in the middle of the prefix.
_LENGTH_TAG = "packet_length"
_STOCK_TAIL = 4096  # Samples of silence, which push the last packet through the stock receiver.


def _bits_to_send(code: Code, count: int) -> np.ndarray:
    """The places of `count` bits, interleaved. Those that are punctured lie evenly along the parity's staircase."""
    share = (code.length - count) / code.message_bits
    along_staircases = np.arange(ROWS * code.lifting).reshape(ROWS, -1).T.ravel()
    punctured = code.message_bits + along_staircases[(np.arange(code.length - count) / share).astype(int)]
    return np.random.default_rng(0).permutation(np.delete(np.arange(code.length), punctured))


def told(sequences: str, packets: list[bytes], modulation: str, channel: Fading, carriers: int) -> list[bytes]:
    """OFDM with the link's code and messages, and a one-tap equaliser that is told the channel.

    Every subcarrier bears data, and there is no pilot. A codeword is punctured to make room for the cyclic prefixes, so
    it takes as long as a frame of the link. The receiver is told the timing, the CFO, each subcarrier's gain in each
    symbol, and each subcarrier's power of noise and interference.
    """
    layout, constellation = Layout(flagcore.load(sequences), 0), CONSTELLATIONS[modulation]
    mapping, size = layout.mappings[modulation], carriers + _PREFIX
    cells_to_a_frame = -(-layout.length * carriers // size)
    places = _bits_to_send(mapping.code, 2 * constellation.levels * cells_to_a_frame).reshape(constellation.levels, -1)

    packer, frames = Packer(), []
    for packet in packets:
        packer.add(packet)
    while packer.waiting:
        message = np.frombuffer(packer.message(mapping.message_bytes, idle=False), np.uint8)
        frames.append(constellation.symbols(mapping.code.encode(np.unpackbits(message)).take(places)))
    cells = np.concatenate(frames)
    grid = np.resize(cells, (-(-len(cells) // carriers), carriers))
    symbols = scipy.fft.ifft(grid, norm="ortho")
    sent = np.hstack([symbols[:, -_PREFIX:], symbols]).ravel()

    window = slice(_PREFIX - _EARLY, size - _EARLY)
    heard = channel.noisy(channel.faded(sent))[: len(sent)]
    spectra = scipy.fft.fft(heard.reshape(-1, size)[:, window], norm="ortho")
    path_gains = channel.gains(len(sent)).reshape(len(channel.delays), -1, size)[..., window].mean(axis=2)
    gains = path_gains.T @ np.exp(-2j * np.pi * np.outer(channel.delays + _EARLY, scipy.fft.fftfreq(carriers)))
    disturbances = np.mean(np.abs(spectra - gains * grid) ** 2, axis=0)
    equalised = np.resize((spectra / gains).astype(np.complex64), (len(frames), cells_to_a_frame))
    variances = np.resize((disturbances / np.abs(gains) ** 2).astype(np.float32), equalised.shape)

    unpacker, delivered = Unpacker(), []
    for frame, frame_variances in zip(equalised, variances, strict=True):
        llrs = np.zeros(mapping.code.length, np.float32)
        llrs[places] = constellation.llrs(frame, frame_variances)
        bits = decode(mapping.code, llrs).llrs[: mapping.code.message_bits] < 0
        if opened := unseal(np.packbits(bits).tobytes()):
            delivered += unpacker.take(*opened, frames_since=1)
    return delivered


def stock_signal(packets: list[bytes], samples: int) -> np.ndarray:
    """From GNU Radio's `ofdm_tx` with QPSK. It has no code, so silence between its packets fills `samples`."""
    import pmt
    from gnuradio import blocks, digital, gr

    starts = np.cumsum([0, *map(len, packets)]).tolist()
    tags = [
        gr.python_to_tag({"offset": start, "key": pmt.intern(_LENGTH_TAG), "value": pmt.from_long(len(packet))})
        for start, packet in zip(starts, packets, strict=False)
    ]
    graph, sink = gr.top_block(), blocks.vector_sink_c()
    source = blocks.vector_source_b(list(b"".join(packets)), False, 1, tags)
    transmitter = digital.ofdm_tx(packet_length_tag_key=_LENGTH_TAG, bps_payload=2)
    transmitter.set_min_output_buffer(2**16)  # The default has no room for the longest packets.
    graph.connect(source, transmitter, sink)
    graph.run()
    signal = np.array(sink.data(), np.complex64)
    bursts = np.split(signal, sorted(tag.offset for tag in sink.tags() if str(tag.key) == _LENGTH_TAG)[1:])
    silence = (samples - len(signal)) // len(bursts)
    spaced = np.concatenate([np.pad(burst, (silence, 0)) for burst in bursts])
    if stock_packets(Fading.of(40, 0, 0).noisy(spaced / np.std(spaced))) != packets:
        raise WrongResult("GNU Radio's OFDM link loses packets with no fading, so it is not set up fairly")
    return spaced


def stock_packets(heard: np.ndarray) -> list[bytes]:
    """From GNU Radio's `ofdm_rx`."""
    from gnuradio import blocks, digital, gr

    graph, sink = gr.top_block(), blocks.tsb_vector_sink_b(1, _LENGTH_TAG)
    source = blocks.vector_source_c(np.pad(heard, (0, _STOCK_TAIL)).tolist())
    graph.connect(source, digital.ofdm_rx(packet_length_tag_key=_LENGTH_TAG, bps_payload=2), sink)
    graph.run()
    return [bytes(packet) for packet in sink.data()]
