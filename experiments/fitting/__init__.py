"""From tables of delays and signals to a `System`, and to advice."""
