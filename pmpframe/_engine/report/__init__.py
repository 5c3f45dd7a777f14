"""What a finished solve says of its solution."""
