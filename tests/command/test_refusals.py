import os
from pathlib import Path

import numpy as np
import pytest

from grflag._main import COMMANDS

ZONE = "--max-delay 4 --max-doppler 4"
REFUSALS = {
    "inspect none.npz": "none.npz: no such file",
    "inspect a.bin": "a.bin: cut short",
    "inspect .": ".: cannot read",
    "inspect n1024 --plot a.gif": "a.gif: unknown picture type",
    "inspect n1024 --sample-rate 0": "--sample-rate must be",
    "detect n1024 a.bin": "a.bin: unknown sample type",
    "detect n1024 -": "--format",
    "detect n1024 none.cf32": "none.cf32: cannot read",
    "detect n1024 a.bin --format rf32_le": "real-valued",
    "detect n1024 a.cf32 --pfa 0": "--pfa must be",
    "detect n1024 a.cf32 --pfa nan": "--pfa must be",
    "detect n1024 a.cf32 --pfa often": "--pfa",
    "detect n1024 a.cf32 --sequence 1": "--sequence must be",
    "detect n1024 a.cf32 --max-targets 0": "--max-targets must be",
    "detect n1024 a.cf32 --sample-rate -5": "--sample-rate must be",
    "detect n1024 a.cf32 --carrier inf": "--carrier must be",
    "detect n1024 a.cf32 --channel 1": "--channel must be",
    "detect n1024 a.cf32 --calibration a.bin": "a.bin: cut short",
    "detect n1024 a.cf32 --plot no/a.png": "does not exist",
    f"design --length 1e12 {ZONE} -o b.npz": "--length must be",
    f"design --length 0 {ZONE} -o b.npz": "--length must be",
    f"design --length 64 {ZONE} --count 0 -o b.npz": "--count must be",
    f"design --length 64 {ZONE} --count 20 -o b.npz": "would fit",
    f"design --length 64 {ZONE} -o no/b.npz": "does not exist",
    "design --length 64 --max-delay 40 --max-doppler 40 -o b.npz": "theorems",
    "design --length 64 --max-delay -1 --max-doppler 4 -o b.npz": "--max-delay must be",
    "design --length 4194304 --max-delay 1e6 --max-doppler 1e6 -o b.npz": "GB of memory",
    "design --max-range 100 --max-doppler 4 -o b.npz": "--max-range needs --sample-rate",
    "simulate n1024 --target 1,2 -o b.cf32": "--target",
    "simulate n1024 --target 1,nan,3 -o b.cf32": "--target",
    "simulate n1024 --frames 0 -o b.cf32": "--frames must be",
    "simulate n1024 --frames 1e12 -o b.cf32": "GB free",
    "simulate n1024 -o b.bin": "b.bin: unknown recording type",
    "simulate n1024 -o no/b.cf32": "no/b.cf32: cannot write",
    "calibrate n1024 a.cf32 -o b.npz": "a.cf32: too short",
    f"import none.csv {ZONE} -o b.npz": "none.csv: cannot read",
    "export n1024 -o b.txt": "b.txt: unknown export type",
    "export n1024 --amplitude 2 -o b.cf32": "--amplitude must be",
    "listen nowhere": "nowhere: not an address",
    "track --rate 0": "--rate must be",
    "reproduce -o a.bin": "a.bin: cannot make the folder",
    "companion none.grc": "none.grc: cannot read",
    "bench --soak 0": "--soak must be",
    "fly": "invalid choice",
}


@pytest.mark.parametrize("line", REFUSALS)
def test_bad_input_gets_status_2_and_one_message(grflag, line):
    Path("a.bin").write_bytes(bytes(100))
    np.zeros(2048, "c8").tofile("a.cf32")
    output = grflag(line, 2)
    assert REFUSALS[line] in output.err
    assert (output.out, output.err.count("\n"), sorted(os.listdir())) == ("", 1, ["a.bin", "a.cf32"])


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(grflag, command):
    assert f"usage: grflag {command}" in grflag(f"{command} --help").out
