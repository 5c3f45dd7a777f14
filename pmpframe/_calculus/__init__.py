"""Values and derivatives of users' functions, in batches: traced, or by finite differences."""
