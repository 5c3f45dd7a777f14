"""Ways to make the Hamiltonian twice differentiable."""
