"""The error of a discrete solution, and what it asks of the next mesh."""
