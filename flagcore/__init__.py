"""Flag sequences and other waveforms for radar, packet detection and channel sounding."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._common.checks import FlagError, OptionError
    from ._design.designer import design
    from ._design.metrics import measure
    from ._detect.calibrator import calibrate
    from ._detect.detector import Detector
    from ._detect.whole import delay_doppler_map, detect
    from ._echo.bound import cramer_rao_bound
    from ._exchange.exporter import export_set
    from ._exchange.importer import import_set
    from ._exchange.plain import waveform
    from ._link.demodulator import Demodulator
    from ._link.modulator import Modulator, modulate
    from ._preamble.detector import PreambleDetector
    from ._preamble.heads import preamble
    from ._pulses.detect import detect_pulses
    from ._recordings.sources import read
    from ._reference.detector import ReferenceDetector
    from ._sequences.ambiguity import ambiguity
    from ._sequences.curtain_sets import curtain_set
    from ._sequences.sets import SequenceSet, load
    from ._simulate.score import score
    from ._simulate.simulator import Simulator, simulate
    from ._sonar.signal import sonar_signal
    from ._sonar.sonar import Sonar
    from ._sound.sounder import Sounder, sound
    from ._track.tracker import Tracker

# Each name loads on first use, so that opening a set does not wait for the detector's compiler.
_HOMES = {
    "Demodulator": "_link.demodulator",
    "Detector": "_detect.detector",
    "FlagError": "_common.checks",
    "Modulator": "_link.modulator",
    "OptionError": "_common.checks",
    "PreambleDetector": "_preamble.detector",
    "ReferenceDetector": "_reference.detector",
    "SequenceSet": "_sequences.sets",
    "Simulator": "_simulate.simulator",
    "Sonar": "_sonar.sonar",
    "Sounder": "_sound.sounder",
    "Tracker": "_track.tracker",
    "ambiguity": "_sequences.ambiguity",
    "calibrate": "_detect.calibrator",
    "cramer_rao_bound": "_echo.bound",
    "curtain_set": "_sequences.curtain_sets",
    "delay_doppler_map": "_detect.whole",
    "design": "_design.designer",
    "detect": "_detect.whole",
    "detect_pulses": "_pulses.detect",
    "export_set": "_exchange.exporter",
    "import_set": "_exchange.importer",
    "load": "_sequences.sets",
    "measure": "_design.metrics",
    "modulate": "_link.modulator",
    "preamble": "_preamble.heads",
    "read": "_recordings.sources",
    "score": "_simulate.score",
    "simulate": "_simulate.simulator",
    "sonar_signal": "_sonar.signal",
    "sound": "_sound.sounder",
    "waveform": "_exchange.plain",
}
__all__ = [
    "Demodulator",
    "Detector",
    "FlagError",
    "Modulator",
    "OptionError",
    "PreambleDetector",
    "ReferenceDetector",
    "SequenceSet",
    "Simulator",
    "Sonar",
    "Sounder",
    "Tracker",
    "ambiguity",
    "calibrate",
    "cramer_rao_bound",
    "curtain_set",
    "delay_doppler_map",
    "design",
    "detect",
    "detect_pulses",
    "export_set",
    "import_set",
    "load",
    "measure",
    "modulate",
    "preamble",
    "read",
    "score",
    "simulate",
    "sonar_signal",
    "sound",
    "waveform",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flagcore' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
