"""An arc as the components see it, and what a mesh on it would step over."""
