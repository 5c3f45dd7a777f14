"""Ways to decide what to refine."""
