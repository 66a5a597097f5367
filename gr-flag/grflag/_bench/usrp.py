"""A stand-in for a B210, which runs a compiled example unchanged.

    python -m grflag._bench.usrp SCENE SECONDS SCRIPT [ARGUMENT ...]

It takes the place of the module `gnuradio.uhd`, so no radio is ever looked for. SCENE is a JSON file of `Air`'s
arguments. Its `sender` may give the `script` and parameters of an example that runs on a second radio meanwhile.
Both sides run by the clock, with small buffers, and behave as UHD's source code says:

- The source starts a few samples late. When it is not read in time, it drops samples and tags the gap.
- The sink blocks in its send. Starved, it underflows. With a start time it then drops what is late, and without one it
  sends everything later.
- Three chains are refused.
"""

import json
import runpy
import sys
import time
import types
from pathlib import Path
from typing import Any

import gnuradio
import numpy as np
import pmt
from gnuradio import gr
from gnuradio.flag._block import WORK_DONE, Block
from gnuradio.flag._messages import from_time

from .air import Air

BUFFER, LAG = 2**18, 13  # Samples: in each direction, and by which the first received one is late.
_TICK_S = 2e-3


class _Radio(Block, gr.sync_block):
    """Settings that a stand-in has no use for are accepted and ignored."""

    air: Air
    zero = time.monotonic()  # When the radio's clock read 0.
    epoch = seconds = 0.0  # The time of the air's first sample, and for how long the radio runs.
    chains = 0

    def __init__(self, name: str, inputs: int, outputs: int) -> None:
        _Radio.chains += inputs + outputs
        if _Radio.chains == 3:
            raise RuntimeError("b200: 2 RX 1 TX and 1 RX 2 TX configurations not possible")
        gr.sync_block.__init__(self, name, [np.complex64] * inputs or None, [np.complex64] * outputs or None)
        self._rate, self._carrier = 1e6, 0.0
        self._start: float | None = None
        self._index: int | None = None  # Of the next sample, in the air.
        for setting in ("antenna", "gain", "bandwidth", "clock_source", "time_source", "subdev_spec", "auto_dc_offset"):
            setattr(self, f"set_{setting}", lambda *_: None)

    def set_samp_rate(self, rate: float) -> None:
        self._rate = rate

    def set_center_freq(self, carrier: float, channel: int = 0) -> None:
        self._carrier = carrier

    def set_start_time(self, seconds: float) -> None:
        self._start, _Radio.epoch = seconds, min(_Radio.epoch or seconds, seconds)

    def set_time_now(self, seconds: float, board: int = 0) -> None:
        _Radio.zero = time.monotonic() - seconds

    set_time_unknown_pps = set_time_now

    def _now(self) -> int:
        return int((time.monotonic() - _Radio.zero - _Radio.epoch) * self._rate)

    def _first(self) -> int:
        return max(self._now(), 0) if self._start is None else round((self._start - _Radio.epoch) * self._rate)

    def _wait_for(self, index: float) -> None:
        time.sleep(max(index - self._now(), 0) / self._rate)


class usrp_source(_Radio):
    def __init__(self, address: str, stream: dict[str, Any]) -> None:
        super().__init__("usrp_source", 0, len(stream["channels"]))
        self.set_min_output_buffer(0, 2**16)

    def _on_start(self, rewired: bool) -> None:
        self._index, self._tag = (self._first() if self._index is None else max(self._now(), 0)) + LAG, True

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        assert self._index is not None
        if self._index >= self.seconds * self._rate:
            return WORK_DONE
        self._wait_for(self._index + _TICK_S * self._rate)
        if self.air.written < (end := (self._index // self.air.size + 1) * self.air.size):
            self._wait_for(end)  # The air is made a frame at a time, and the sink may still send a part of this one.
        if (due := self._now() - self._index) > BUFFER:
            self._index, self._tag, due = self._index + due - BUFFER // 2, True, BUFFER // 2
            print("O", end="", file=sys.stderr, flush=True)
        pieces = self.air.received(self._index)[:, : min(max(due, 1), len(output_items[0]))]
        for port, (out, piece) in enumerate(zip(output_items, pieces, strict=True)):
            out[: len(piece)] = piece
            if self._tag:
                self._stamp(port, self._index)
        self._index, self._tag = self._index + pieces.shape[1], False
        return pieces.shape[1]

    def _stamp(self, port: int, index: int) -> None:
        tags = {"rx_rate": pmt.from_double(self._rate), "rx_freq": pmt.from_double(self._carrier)}
        for key, value in (tags | {"rx_time": from_time(_Radio.epoch, index / self._rate)}).items():
            self.add_item_tag(port, self.nitems_written(port), pmt.intern(key), value)


class usrp_sink(_Radio):
    def __init__(self, address: str, stream: dict[str, Any], length_tag: str = "") -> None:
        super().__init__("usrp_sink", len(stream["channels"]), 0)
        self._port = self._output("async_msgs")

    def _report(self, event: str) -> None:
        print("U" if event == "underflow" else "L", end="", file=sys.stderr, flush=True)
        events = pmt.dict_add(pmt.make_dict(), pmt.intern("event_code"), pmt.list1(pmt.intern(event)))
        self.message_port_pub(self._port, pmt.cons(pmt.intern("uhd_async_msg"), events))

    def work(self, input_items: list[np.ndarray], output_items: list[np.ndarray]) -> int:
        count, begun = min(map(len, input_items)), self._index is not None
        index = self._first() if self._index is None else self._index
        if index >= self.seconds * self._rate:
            return WORK_DONE
        if late := max(self._now() - index, 0) * (begun or self._start is not None):
            for event in ["underflow"] * begun + ["time_error"] * (self._start is not None):
                self._report(event)
        if self._start is None:
            index, late = index + late, 0
        self.air.send(index + late, [each[late:count] for each in input_items])
        self._index = index + count
        self._wait_for(self._index - BUFFER)
        return count


def main(scene: str, seconds: str, script: str, *arguments: str) -> None:
    settings = json.loads(Path(scene).read_text())
    sender = settings.pop("sender", None)
    _Radio.air, _Radio.seconds = Air(**settings), float(seconds)
    uhd: Any = types.ModuleType("gnuradio.uhd")
    vars(uhd).update(usrp_source=usrp_source, usrp_sink=usrp_sink, stream_args=dict, time_spec=float, ALL_MBOARDS=0)
    sys.modules["gnuradio.uhd"] = gnuradio.uhd = uhd
    if sender:
        path = Path(sender.pop("script"))
        other = runpy.run_path(str(path))[path.stem](**sender)
        other.start()
        _Radio.chains = 0
    sys.argv = [script, *arguments]
    runpy.run_path(script, run_name="__main__")
    if sender:
        other.stop()
        other.wait()


if __name__ == "__main__":
    main(*sys.argv[1:])
