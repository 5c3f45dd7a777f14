"""What the user states: problems, phases, unknowns, control sets and guesses."""
