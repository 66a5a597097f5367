"""`grflag bench`: speed and detection quality."""
