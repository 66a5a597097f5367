"""A stream of samples with its clock, gaps, frames and status. The detector and the sounder both build on it."""
