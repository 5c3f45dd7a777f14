"""Ways to minimise the Hamiltonian over the control set."""
