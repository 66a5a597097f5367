"""For those who write a block or a command on top of `flagcore`, as gr-flag's own are written.

It holds the checks of arguments, the safe handling of files, and the formats in which records travel. Nothing here
is needed to use the detector.
"""

from ._common.checks import MAX_LENGTH, MIN_LENGTH, check_places, is_finite, one_of, positive, real, whole
from ._common.files import (
    PathLike,
    blaming,
    cache_folder,
    parsing,
    read_npy,
    read_store,
    replacing,
    require_writable,
)
from ._common.options import DESIGN_METHODS, FAMILIES, METHODS, BlockOptions, SounderBlockOptions, takes
from ._common.records import ADDRESS, from_line, joined, map_from_record, map_to_line, pooled, status_line, to_lines
from ._common.reference_options import ReferenceBlockOptions
from ._common.text import MOST_TEXT_BYTES, Table, lines_of
from ._simulate.presets import scene as preset_scene
from ._sonar.sound_files import open_sound, save_sound
from ._sound.spectrogram import spectrogram

__all__ = [
    "ADDRESS",
    "DESIGN_METHODS",
    "FAMILIES",
    "MAX_LENGTH",
    "METHODS",
    "MIN_LENGTH",
    "MOST_TEXT_BYTES",
    "BlockOptions",
    "PathLike",
    "ReferenceBlockOptions",
    "SounderBlockOptions",
    "Table",
    "blaming",
    "cache_folder",
    "check_places",
    "from_line",
    "is_finite",
    "joined",
    "lines_of",
    "map_from_record",
    "map_to_line",
    "one_of",
    "open_sound",
    "parsing",
    "pooled",
    "positive",
    "preset_scene",
    "read_npy",
    "read_store",
    "real",
    "replacing",
    "require_writable",
    "save_sound",
    "spectrogram",
    "status_line",
    "takes",
    "to_lines",
    "whole",
]
