"""The radio stages that the options ask for, in the order in which frames pass them."""

from .._search.task import Task
from .calibration import Calibration
from .clutter import Clutter
from .equaliser import Equaliser
from .groups import Grouper
from .room import LONGEST_FRAME, RoomClutter
from .stage import Stage


def stages_for(task: Task, calibration: Calibration | None, clutter_frames: int | None, batch: int) -> list[Stage]:
    """`batch` is the most frames that come at once."""
    layout, size = task.layout, task.waveforms.frame_length
    stages: list[Stage] = []
    if calibration and layout.channels > 1:
        stages.append(Equaliser(calibration.responses))
    if layout.frames > 1:
        stages.append(Grouper(layout, size, batch))
    if clutter_frames:
        is_room = task.waveforms.stretch > 0 and size <= LONGEST_FRAME
        stages.append((RoomClutter if is_room else Clutter)(task, clutter_frames))
    return stages
