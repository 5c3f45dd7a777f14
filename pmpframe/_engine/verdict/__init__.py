"""Is a solution the answer? These checks read a point and a tolerance, and change nothing."""
