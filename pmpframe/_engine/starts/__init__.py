"""Find a first solution, and another when that one leads nowhere."""
