"""A closer look at a solution: its exact control, its gains, and the error of its states."""
