"""What a task is to the rest of Timely: the interface in `problem.py`, and the ids in `registry.py`.

`builtin/`, `online/` and `task_model/` implement that interface. Scoring, training and the benchmark know only it.
"""
