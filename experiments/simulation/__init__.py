"""One run in full, with the signals themselves."""
