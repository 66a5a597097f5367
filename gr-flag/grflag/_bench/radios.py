"""The radio page, followed as a new user would, with the shipped examples on the stand-in for a USRP."""

import contextlib
import json
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import flagcore

from .._commands.example import compiled
from .._install import block_folder
from .._subscriber import Subscriber
from . import street
from .rows import Row
from .timing import WrongResult

SET, RATE, CARRIER, DELAY = "radio65536", 10e6, 5.8e9, 146.4
RADIO: dict[str, Any] = {"leakage_db": 70, "hardware_delay": DELAY, "rolloff_db": 14, "ripple": 0.2, "noise_db": -50}
_START_S = 0.5
_LOOP = 64  # Frames. The mover's Doppler makes whole turns in them.
MOVER = {"delay": 6.3, "doppler": 23 / _LOOP, "snr_db": 35, "angle_deg": 15}


def run_example(
    name: str, folder: Any, scene: dict[str, Any], seconds: float, *arguments: Any, listening: bool = True
) -> dict[str, Any]:
    """Run an example on the stand-in, in a `scene` for `Air`. Returns its `errors`, and what a subscriber heard."""
    script = compiled(block_folder() / "examples" / f"{name}.grc", folder)
    heard: dict[str, Any] = {"track": [], "status": []}
    (played := Path(folder, "scene.json")).write_text(json.dumps({"sequences": SET, "frames": _LOOP} | scene))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "grflag._bench.usrp", played, seconds, script, *arguments]
    command += ["--start-time", _START_S] * ("sender" not in scene) + ["--address", address] * listening
    with (
        contextlib.closing(Subscriber(address, heard)) as subscriber,
        tempfile.TemporaryFile("w+") as errors,
        subprocess.Popen(list(map(str, command)), cwd=folder, stdout=errors, stderr=errors) as program,
    ):
        running = True
        while running:
            running = program.poll() is None
            for topic, lines in subscriber.receive(0.2):
                heard[topic] += subscriber.parse(lines)
        errors.seek(0)
        heard["errors"] = errors.read()
    if program.returncode or (listening and not heard["status"]):
        raise WrongResult(f"{name} failed on the stand-in: {heard['errors'][-600:]}")
    return heard


def _lost(heard: dict[str, Any]) -> int:
    status = heard["status"][-1]
    underflowed = "underflow" in (status["warnings"] or "")
    return status["gaps"] + status["shed_frames"] + underflowed if status["frames"] else 1


def _track_error(heard: dict[str, Any], rate: float) -> float:
    if len({track["track"] for track in heard["track"]}) != 1:
        return np.inf
    return abs(heard["track"][-1]["range_m"] - MOVER["delay"] * flagcore.load(SET).bins(rate).range_m)


def main_job_rows(seconds: float) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        cable = run_example(
            "usrp_cable", folder, {"scene": "cable", "noise_db": RADIO["noise_db"]}, 1.2, "--samp-rate", RATE
        )
        recording = flagcore.read(Path(folder, "cable.dat"))
        yield Row("Stand-in, cable: gaps and shed frames", _lost(cable) + len(recording.gaps), "", RATE / 1e6, high=0)
        calibration = flagcore.calibrate(SET, recording)
        calibration.save(Path(folder, "radio.npz"))
        yield Row("Stand-in, calibrate: error of the delay", abs(calibration.delay - DELAY), "samples", high=0.2)
        frames = round(min(seconds, 3) * RATE / 65536)
        scene = {"scene": "street", "frames": frames, "noise_db": RADIO["noise_db"]}
        air = run_example(
            "usrp_air", folder, scene, frames * 65536 / RATE, "--calibration", "radio.npz", "--samp-rate", RATE
        )
        load = f"load {air['status'][-1]['load']:.0%}"
        yield Row("Stand-in, the street: gaps and shed frames", _lost(air), "", RATE / 1e6, high=0, note=load)
        names = "track", "time_s", "range_m", "velocity_mps"
        kinds = list(zip(names, (int, float, float, float), strict=True))
        tracks = np.array([tuple(track[name] for name in names) for track in air["track"]], kinds)
        tracks["time_s"] -= _START_S
        yield Row("Stand-in, the street: wrong tracks at ZMQ", street.track_faults(tracks, 0), "", high=0)


def array_rows(seconds: float) -> Iterator[Row]:
    """The highest of some rates that each example holds with no gap and no shed frame."""
    for name, sequences, array in (
        ("usrp_two_receivers", SET, {"antennas": [0, 0.5]}),
        ("usrp_mimo", "pair65536", {"antennas": [0, 0.5], "transmit_antennas": [0, 1]}),
    ):
        with tempfile.TemporaryDirectory() as folder:
            radio: dict[str, Any] = RADIO | array | {"channel_skew": 0.3}
            cable = flagcore.simulate(sequences, frames=20, **radio)
            flagcore.calibrate(sequences, cable, **array).save(Path(folder, "radio.npz"))
            scene = radio | {"sequences": sequences, "targets": [MOVER], "scatterers": 20}
            for rate in (10e6, 5e6, 2.5e6, 1e6):
                heard = run_example(
                    name, folder, scene, max(seconds, 4e6 / rate), "--calibration", "radio.npz", "--samp-rate", rate
                )
                if not _lost(heard):
                    break
            if _track_error(heard, rate) > 3e7 / rate or abs(heard["track"][-1]["angle_deg"] - MOVER["angle_deg"]) > 2:
                raise WrongResult(f"{name}: the mover's track is wrong")
            yield Row(f"Stand-in, {name}: rate held", rate / 1e6 * (not _lost(heard)), "MS/s")
