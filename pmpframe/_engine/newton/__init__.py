"""Newton's method on one fixed discrete problem. Begin at `iteration.py`."""
