"""Variables that are given by equations, and not by formulas. Begin at `eliminating.py`."""
