"""What an echo looks like, and where it may lie. Every other step of the detector builds on this."""
