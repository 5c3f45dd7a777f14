"""Newton's callers: they choose its line search, and change a problem that it cannot solve."""
