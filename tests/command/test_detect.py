"""simulate, calibrate, detect and track."""

import io
import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sigmf
from matplotlib.image import imread

import flagcore
from flagcore import Detector

import model
from harness import GRFLAG, from_lines, started

TARGETS = [(-9.3, 5.2, 30), (12.4, -3.5, 30)]
SCENE = "--target -9.3,5.2,30 --target 12.4,-3.5,30 --frames 40"


def feed(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))


def test_the_command_and_the_class_agree(grflag, flags, monkeypatch):
    samples = model.steady(flags, TARGETS, 40)
    samples[:-500].tofile("a.cf32")
    printed = grflag("detect n1024 a.cf32").out
    model.assert_same(from_lines(printed), model.in_chunks(Detector(flags), samples[:-500]))
    assert json.loads(printed.splitlines()[0])["range_m"] is None
    feed(monkeypatch, samples[:-500].tobytes())
    assert grflag("detect n1024 - --format cf32 --workers 2").out == printed


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a.sigmf"])
def test_sigmf_carries_rate_carrier_and_gaps(grflag, name):
    grflag(f"simulate n1024 {SCENE} --sample-rate 1e7 --carrier 77e9 --drops 5000,7 10000,3000 -o {name}")
    assert sigmf.sigmffile.fromfile(name).sample_count == 40 * 1024 - 3007
    output = grflag(f"detect n1024 {name} --status")
    found, kept = from_lines(output.out), sorted(set(range(40)) - {4, 9, 10, 11, 12})
    assert (model.faults(found, TARGETS, kept, 0.1), len(found)) == ((0, 0), 70)
    np.testing.assert_allclose(found["velocity_mps"], found["doppler"] * 299792458 * 1e7 / 1024 / 154e9)
    assert [json.loads(output.err)[name] for name in ("frames", "dropped_frames", "gaps")] == [35, 5, 2]


def test_plot_and_annotations(grflag):
    grflag(f"simulate n1024 {SCENE} --sample-rate 1e7 --drops 5000,7 -o a.sigmf-meta")
    before = Path("a.sigmf-meta").read_text()
    found = from_lines(grflag("detect n1024 a.sigmf-meta --plot a.png --annotate b.sigmf-meta").out)
    annotated = sigmf.sigmffile.fromfile("b.sigmf-meta")
    annotated.validate()
    np.testing.assert_allclose([entry["flag:delay"] for entry in annotated.get_annotations()], found["delay"])
    assert annotated.get_annotations()[-1]["core:sample_start"] == 39 * 1024 - 7
    assert len(from_lines(grflag("detect n1024 b.sigmf-meta").out)) == len(found)
    assert imread("a.png").std() > 0.05
    assert "own metadata" in grflag("detect n1024 a.sigmf-meta --annotate a.sigmf-meta", 2).err
    assert Path("a.sigmf-meta").read_text() == before


def test_calibrate_then_detect(grflag, caplog):
    radio = "--leakage-db 65 --rolloff-db 14 --ripple 0.2 --hardware-delay 146.3 --sample-rate 1e7"
    grflag(f"simulate n1024 {radio} -o cable.sigmf-meta")
    grflag(f"simulate n1024 {radio} --target 11,1.3,25 --seed 1 -o air.sigmf-meta")
    assert grflag("detect n1024 air.sigmf-meta").out == ""
    assert "the echo at delay 146" in caplog.text
    assert "delay 146." in grflag("calibrate n1024 cable.sigmf-meta -o cal.npz").out
    for more in ("", "--sync"):
        found = from_lines(grflag(f"detect n1024 air.sigmf-meta --calibration cal.npz {more}").out)
        assert model.faults(found, [(0, 0), (11, 1.3)], range(6, 99), 0.15) == (0, 0)
    assert "another sequence set" in grflag("detect n4096 air.sigmf-meta --calibration cal.npz", 2).err
    assert "sample rate" in grflag("detect n1024 air.sigmf-meta --calibration cal.npz --sample-rate 2e6", 2).err
    for faults, words in (("", "no signal"), (f"{radio} --full-scale 50", "clipped")):
        grflag(f"simulate n1024 {faults} -o bad.cf32")
        assert words in grflag("calibrate n1024 bad.cf32 -o cal.npz", 2).err


def test_track(grflag, monkeypatch):
    grflag(f"simulate n1024 {SCENE} --sample-rate 1e7 --carrier 77e9 -o a.sigmf")
    lines = grflag("detect n1024 a.sigmf").out
    feed(monkeypatch, lines.encode())
    np.testing.assert_allclose(sorted(from_lines(grflag("track").out)["range_m"][-2:]), [-139.4, 185.9], atol=1)
    for bad in ("{", "[1]", '{"time_s": 1, "range_m": "far", "velocity_mps": 0}', '{"time_s": 1}', "x" * 10**5):
        feed(monkeypatch, (lines + bad).encode())
        assert "line 81: " in grflag("track", 2).err


def test_a_terminal_gets_a_table(grflag, warm):
    grflag("simulate n1024 --target 3,2,40 --frames 1 -o a.cf32")
    ours, theirs = pty.openpty()
    subprocess.run([*GRFLAG, "detect", "n1024", "a.cf32"], stdout=theirs, check=True)
    header, row = (line.split() for line in os.read(ours, 4096).decode().splitlines()[:2])
    assert (header[2], float(row[2])) == ("delay", pytest.approx(3, abs=0.05))
    os.close(ours), os.close(theirs)


@pytest.mark.parametrize("ending", ["closed pipe", "Ctrl-C"])
def test_an_endless_pipeline_stops_cleanly(ending, warm):
    with (
        started(*GRFLAG, "simulate", "n1024", "--target", "3,2,40", "--frames", "1e9", "-o", "-") as source,
        started(*GRFLAG, "detect", "n1024", "-", "--format", "cf32", stdin=source.stdout) as detect,
    ):
        source.stdout.close()
        assert json.loads(detect.stdout.readline())["frame"] == 0
        if ending == "Ctrl-C":
            detect.send_signal(signal.SIGINT)
            detect.stdout.read()
        detect.stdout.close()
        assert (detect.wait(), detect.stderr.read()) == (130 if ending == "Ctrl-C" else 0, "")
        assert (source.wait(), source.stderr.read()) == (0, "")


def test_preambles_in_a_recording(grflag):
    samples = model.packets(flagcore.preamble("preamble256", oversample=2), [(700.4, 0.03, 1, 2)], 1300, 2, 0)
    (samples + model.noise(1300)).astype(np.complex64).tofile("a.cf32")
    found = json.loads(grflag("detect preamble256 a.cf32 --preamble --oversample 2 --max-offset 0.05").out)
    assert (found["start"], found["frequency"]) == (pytest.approx(700.4, abs=0.1), pytest.approx(0.03, abs=1e-4))
    assert "--clutter is for echoes" in grflag("detect preamble256 a.cf32 --preamble --clutter", 2).err
    assert "is for --preamble" in grflag("detect preamble256 a.cf32 --max-offset 0.1", 2).err


def test_sound(grflag):
    grflag("simulate n1024 --target 0,0,60 4,2,60 --frames 20 --sample-rate 1M --drops 9000,3000 -o a.sigmf")
    assert "83.33 kHz" in grflag("sound n1024 a.sigmf --max-doppler 3 --plot a.png").out  # The coherence bandwidth
    found = json.loads(grflag("sound n1024 a.sigmf --min-delay 0 --json -o a.npz").out)
    assert (found["rms_delay_spread_s"], found["rms_doppler_spread_hz"]) == pytest.approx((2e-6, 1e6 / 1024), rel=0.02)
    assert np.load("a.npz")["taps"].shape == (16 * 32, 17)
    assert ".npz or .mat" in grflag("sound n1024 a.sigmf -o a.csv", 2).err
