"""One module for each command: `configure(parser)` adds its arguments, and `run(options)` does it."""
