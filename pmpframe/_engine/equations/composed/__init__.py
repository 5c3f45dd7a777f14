"""The step that composes any smoother, scheme and linear solver, through their protocols."""
