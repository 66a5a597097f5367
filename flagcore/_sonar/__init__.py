"""A sonar from a loudspeaker and a microphone.

`signal` is what is played. `front_end` mixes what is heard down to frames, `acquire` finds the direct path and the
loudspeaker's response, and `lock` keeps the frames on that path. The detector's own chain searches them, `movers`
chooses what is reported, and `silence` says why nothing is heard.
"""
