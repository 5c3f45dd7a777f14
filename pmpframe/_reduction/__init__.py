"""Reduce what the user states to the standard form, and map guesses there and results back.

Only this package knows what a horizon, a phase, an `Unknown` or an `Integral` becomes.
"""
