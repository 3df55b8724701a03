"""The audit: it holds each figure that the solvers claim against a plain simulation, on seeded random systems."""
