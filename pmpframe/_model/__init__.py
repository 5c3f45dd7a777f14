"""The standard form, a chain of arcs and junctions, with its typical sizes."""
