"""How a system runs. Nothing here reads the theory."""
