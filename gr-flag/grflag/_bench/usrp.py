"""A stand-in for a USRP, which runs a compiled example unchanged.

    python -m grflag._bench.usrp SAMPLES SECONDS SCRIPT [ARGUMENT ...]

It takes the place of the module `gnuradio.uhd`, so no radio is ever looked for. The source plays a .npy array over and
over, by the clock. Like UHD it has a small buffer, and when it is not read in time it drops samples and tags the gap.
"""

import runpy
import sys
import time
import types
from typing import Any

import gnuradio
import numpy as np
import pmt
from gnuradio import gr
from gnuradio.flag._block import WORK_DONE, Block
from gnuradio.flag._messages import from_time

BUFFER = 2**18  # Samples
_TICK_S = 2e-3


class _Radio(Block, gr.sync_block):
    """Settings that a stand-in has no use for are accepted and ignored."""

    zero = time.monotonic()  # When the radio's clock read 0.
    samples, seconds = np.zeros((1, 0), np.complex64), 0.0

    def __init__(self, name: str, inputs: int, outputs: int) -> None:
        gr.sync_block.__init__(self, name, [np.complex64] * inputs or None, [np.complex64] * outputs or None)
        self._rate, self._carrier, self._start, self._index = 1e6, 0.0, 0.0, 0
        for setting in ("antenna", "gain", "bandwidth", "clock_source", "time_source", "subdev_spec", "auto_dc_offset"):
            setattr(self, f"set_{setting}", lambda *_: None)

    def set_samp_rate(self, rate: float) -> None:
        self._rate = rate

    def set_center_freq(self, carrier: float, channel: int = 0) -> None:
        self._carrier = carrier

    def set_start_time(self, seconds: float) -> None:
        self._start = seconds

    def set_time_now(self, seconds: float, board: int = 0) -> None:
        _Radio.zero = time.monotonic() - seconds

    set_time_unknown_pps = set_time_now

    def _due(self) -> int:
        """Samples that the clock has passed and we have not. It waits for a tick's worth, as the driver would."""
        time.sleep(max(_Radio.zero + self._start + self._index / self._rate + _TICK_S - time.monotonic(), 0))
        return int((time.monotonic() - _Radio.zero - self._start) * self._rate) - self._index


class usrp_source(_Radio):
    def __init__(self, address: str, stream: dict[str, Any]) -> None:
        super().__init__("usrp_source", 0, len(stream["channels"]))
        self._tag = True
        self.set_min_output_buffer(0, 2**16)

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self._index >= self.seconds * self._rate:
            return WORK_DONE
        if (due := self._due()) > BUFFER:
            self._index, self._tag, due = self._index + due - BUFFER // 2, True, BUFFER // 2
            print("O", end="", file=sys.stderr, flush=True)
        pieces = self.samples[:, self._index % self.samples.shape[1] :][:, : min(due, len(output_items[0]))]
        tags = {
            "rx_time": from_time(self._start, self._index / self._rate),
            "rx_rate": pmt.from_double(self._rate),
            "rx_freq": pmt.from_double(self._carrier),
        }
        for port, (out, piece) in enumerate(zip(output_items, pieces, strict=True)):
            out[: len(piece)] = piece
            for key, value in tags.items() if self._tag else ():
                self.add_item_tag(port, self.nitems_written(port), pmt.intern(key), value)
        self._index, self._tag = self._index + pieces.shape[1], False
        return pieces.shape[1]


class usrp_sink(_Radio):
    def __init__(self, address: str, stream: dict[str, Any], length_tag: str = "") -> None:
        super().__init__("usrp_sink", len(stream["channels"]), 0)
        self._output("async_msgs")

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        if self._index >= self.seconds * self._rate:
            return WORK_DONE
        self._due()
        self._index += len(input_items[0])
        return len(input_items[0])


def main(samples: str, seconds: str, script: str, *arguments: str) -> None:
    _Radio.samples, _Radio.seconds = np.atleast_2d(np.load(samples)), float(seconds)
    uhd: Any = types.ModuleType("gnuradio.uhd")
    uhd.usrp_source, uhd.usrp_sink, uhd.stream_args, uhd.time_spec, uhd.ALL_MBOARDS = (
        usrp_source,
        usrp_sink,
        dict,
        float,
        0,
    )
    sys.modules["gnuradio.uhd"] = gnuradio.uhd = uhd
    sys.argv = [script, *arguments]
    runpy.run_path(script, run_name="__main__")


if __name__ == "__main__":
    main(*sys.argv[1:])
