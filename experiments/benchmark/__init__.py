"""Protocols, their runs, the folder that keeps them, and its report."""
