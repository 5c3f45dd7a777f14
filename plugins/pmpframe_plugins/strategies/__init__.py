"""The starts and the continuation that the shipped modes supply."""
