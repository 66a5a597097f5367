"""Report: which fitted echoes become detections, and what the user is told of the stream."""
