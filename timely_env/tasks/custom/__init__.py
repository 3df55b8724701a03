"""Tasks of the user's own: `TaskModel`, its checks, and its side of the task interface."""
