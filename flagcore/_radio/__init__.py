"""Radio stages: what is done to the frames before they are searched."""
