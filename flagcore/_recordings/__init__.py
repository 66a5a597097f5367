"""Recordings as people save them. `sources` opens one, and each container has a module of its own."""
