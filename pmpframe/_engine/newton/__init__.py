"""Solve the equations on one mesh."""
