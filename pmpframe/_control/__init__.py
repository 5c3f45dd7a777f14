"""Model-predictive control: by whole solves, by a warm loop in the C library, and as C."""
