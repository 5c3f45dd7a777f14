"""Errors, checks of arguments, curves and the clock: what every layer uses."""
