"""The link's two blocks in real flowgraphs, between stock PDU blocks."""

import socket

import numpy as np
import pmt
import pytest
from gnuradio import blocks, channels, flag, gr, network, pdu

import flagcore

import fading
from harness import wait_for

SET = "radio4096"


def stored(graph, block, port):
    graph.msg_connect(block, port, store := blocks.message_debug(), "store")
    return lambda: [store.get_message(index) for index in range(store.num_messages())]


def contents(pdus):
    return [bytes(pmt.u8vector_elements(pmt.cdr(each))) for each in pdus()]


def as_pdu(packet):
    return pmt.cons(pmt.PMT_NIL, pmt.init_u8vector(len(packet), list(packet)))


def free_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_datagrams_cross_the_link_between_stock_socket_blocks():
    graph, modulator, demodulator = gr.top_block(), flag.modulator(SET, "16qam"), flag.demodulator(SET)
    packets, entry = fading.packets(20), free_port()
    with socket.socket(type=socket.SOCK_DGRAM) as user:
        user.bind(("127.0.0.1", 0))
        user.settimeout(60)
        near = network.socket_pdu("UDP_SERVER", "127.0.0.1", str(entry))
        far = network.socket_pdu("UDP_CLIENT", "127.0.0.1", str(user.getsockname()[1]))
        channel = channels.channel_model(0.02, 0.011, 1, [1, 0, 0.5j])
        graph.msg_connect(near, "pdus", modulator, "pdus")
        graph.connect(modulator, blocks.throttle(8, 5e5), channel, demodulator)
        graph.msg_connect(demodulator, "pdus", far, "pdus")
        graph.start()
        try:
            for packet in packets:
                user.sendto(packet, ("127.0.0.1", entry))
            received = [user.recv(2**16) for _ in packets]
        finally:
            graph.stop()
            graph.wait()
    assert received == packets


@pytest.mark.parametrize("oversample", [1, 2])
def test_a_flowgraph_ends_with_its_pdus_and_loses_none(random, oversample):
    data, graph = random.bytes(300 * 40), gr.top_block()
    modulator = flag.modulator(SET, oversample=oversample, until_done=True)
    demodulator = flag.demodulator(SET, oversample=oversample)
    cutter = pdu.tagged_stream_to_pdu(gr.types.byte_t, "size")
    graph.connect(blocks.vector_source_b(list(data)), blocks.stream_to_tagged_stream(1, 1, 40, "size"), cutter)
    graph.msg_connect(cutter, "pdus", modulator, "pdus")
    graph.connect(modulator, demodulator)
    pdus = stored(graph, demodulator, "pdus")
    graph.run()
    assert b"".join(contents(pdus)) == data


def test_the_demodulator_gives_what_the_core_does_and_tells_of_losses():
    packets, graph, demodulator = fading.packets(30), gr.top_block(), flag.demodulator(SET)
    heard = np.delete(fading.channel(flagcore.modulate(SET, packets), 15, 1e-3), slice(50_000, 60_001))
    graph.connect(blocks.vector_source_c(heard), demodulator)
    pdus, statuses = stored(graph, demodulator, "pdus"), stored(graph, demodulator, "status")
    graph.run()
    assert contents(pdus) == flagcore.Demodulator(SET).process(heard)
    last = pmt.to_python(statuses()[-1])
    assert last["lost_packets"] == 30 - last["packets"] > 0 and last["locks"] == 2


def test_bad_pdus_and_a_flood_are_refused_and_the_link_goes_on(caplog):
    graph, modulator, demodulator = gr.top_block(), flag.modulator(SET, queue_bytes=1000), flag.demodulator(SET)
    graph.connect(modulator, blocks.head(8, 10 * 4096), demodulator)
    pdus = stored(graph, demodulator, "pdus")
    for message in (as_pdu(bytes(65532)), pmt.intern("text"), as_pdu(bytes(1000)), as_pdu(b"one too many")):
        modulator.to_basic_block()._post(pmt.intern("pdus"), message)
    graph.run()
    assert (contents(pdus), modulator.refused, modulator.error) == ([bytes(1000)], 3, None)
    assert "65532 bytes is too large" in caplog.text and "expected a PDU of bytes" in caplog.text


def test_the_link_goes_on_after_a_rewiring():
    graph, modulator, demodulator = gr.top_block(), flag.modulator(SET), flag.demodulator(SET)
    graph.connect(modulator, blocks.throttle(8, 5e5), demodulator)
    pdus = stored(graph, demodulator, "pdus")
    graph.start()
    wait_for(lambda: demodulator.status()["locked"])
    graph.lock()
    graph.unlock()
    frames = demodulator.status()["frames"]
    wait_for(lambda: demodulator.status()["frames"] > frames + 1)
    modulator.to_basic_block()._post(pmt.intern("pdus"), as_pdu(b"after"))
    wait_for(pdus)
    graph.stop()
    graph.wait()
    assert contents(pdus) == [b"after"]
