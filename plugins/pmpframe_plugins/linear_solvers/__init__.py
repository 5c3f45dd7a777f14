"""Ways to solve the block system of a Newton step."""
