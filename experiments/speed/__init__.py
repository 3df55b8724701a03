"""How fast the simulator is, and how its cost grows."""
