"""The step that the C library takes, for the default mode's own components."""
