import numpy as np
import pmt
import pytest
from gnuradio import blocks, flag, gr


@pytest.fixture
def detect():
    """Runs a chain of blocks into a detector block. Returns its detections and its last status message."""

    def run(flags, *chain, **options):
        graph, detector = gr.top_block(), flag.detector(flags, **options)
        stores = {port: blocks.message_debug() for port in ("detections", "status")}
        graph.connect(*chain, detector)
        for port, store in stores.items():
            graph.msg_connect(detector, port, store, "store")
        graph.run()
        batches, statuses = (
            [pmt.to_python(store.get_message(n)) for n in range(store.num_messages())] for store in stores.values()
        )
        columns = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        return np.rec.fromarrays(list(columns.values()), names=list(columns)), statuses[-1]

    return run
