"""The checks between a small error estimate and the word "converged"."""
