"""The tasks of a `System` under one of the five dynamics: their ids, and their side of the task interface."""
