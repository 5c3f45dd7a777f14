"""Find and compose the components, and run solves with them."""
