"""From a delay log and a sensor log to a system, and to advice on it."""
