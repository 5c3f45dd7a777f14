"""The discrete optimality equations, their residuals and Newton's step."""
