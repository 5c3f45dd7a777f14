"""Symplectic discretisations of the Hamiltonian system."""
