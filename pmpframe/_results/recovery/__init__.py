"""Apply an admissible control to the true dynamics, which bounds the value from above."""
