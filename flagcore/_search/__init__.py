"""Curtains and peaks: propose the next echoes of each frame."""
