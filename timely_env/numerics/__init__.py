"""Arithmetic that knows nothing of sensors: decays, roots, and compiling."""
