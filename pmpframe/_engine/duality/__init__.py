"""A lower bound on a convex problem's minimum, by weak duality. Begin at `dual.py`."""
