"""Fit a model's unknowns to experiments by least squares. Begin at `fit.py`."""
