"""Radios and scenes by name. What a user gives wins over them."""

from typing import Any

import numpy as np

RADIOS: dict[str, dict[str, Any]] = {
    # Ettus's B200/B210 data sheet gives 1.0 and 1.5 degrees rms of phase noise at 3.5 and 6 GHz, and an image of
    # -35 dBc before calibration. Two synthesisers of 1.35 degrees make 1.9. The image here is -40 dB. The distortion
    # follows a fit to a full-duplex test bed's public data (github.com/abalatsoukas/fdnn). The rest is our own.
    "b210": {
        "phase_noise_deg": 1.9,
        "iq_gain_db": 0.12,
        "iq_phase_deg": 0.8,
        "distortion_db": -40.0,
        "dc_db": 10.0,
        "drift_db": 0.05,
        "drift_deg": 2.0,
        "rolloff_db": 6.0,
        "ripple": 0.1,
    },
    # Analog Devices gives the ADALM-PLUTO 0.3 degrees rms for a synthesiser, and an EVM of -40 dB. The rest is our own.
    "pluto": {
        "phase_noise_deg": 0.42,
        "iq_gain_db": 0.05,
        "iq_phase_deg": 0.3,
        "distortion_db": -40.0,
        "dc_db": 10.0,
        "drift_db": 0.05,
        "drift_deg": 2.0,
        "rolloff_db": 10.0,
        "ripple": 0.1,
    },
}
SCENES = ("cable", "street")


def scene(name: str, seed: int) -> tuple[list[dict[str, Any]], dict[str, Any]]:
    """The targets and the options of a scene. Both use one radio, so the cable calibrates it for the street."""
    options = {"radio": "b210", "sample_rate": 10e6, "carrier": 5.8e9, "hardware_delay": 146.4, "leakage_db": 70.0}
    if name == "cable":
        return [], options
    random = np.random.default_rng([seed, 3])

    def target(kind: str, ranges: tuple[float, float], velocity: float, acceleration: float = 0.0) -> dict[str, Any]:
        place = {
            "range_m": random.uniform(*ranges),
            "angle_deg": random.uniform(-45, 45),
            "snr_db": random.uniform(40, 45),
        }
        return place | {"kind": kind, "velocity_mps": velocity, "acceleration": acceleration}

    walking, driving = random.choice([-1.0, 1.0], 2)
    targets = [
        target("walker", (20, 250), 1.4 * walking),
        target("car", (80, 700), random.uniform(12, 20) * driving, -3.0 * driving),
        *(target("tree", (30, 500), 0.0) for _ in range(2)),
    ]
    return targets, options | {
        "leakage_db": 85.0,
        "scatterers": 20,
        "packets_db": 25.0,
        "packet_share": 0.05,
        "move": True,
    }
