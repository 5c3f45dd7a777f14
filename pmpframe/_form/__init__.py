"""The standard form, a chain of arcs and junctions: its typical sizes, and its solutions."""
