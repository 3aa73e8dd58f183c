"""Energies of real materials: phases in local equilibrium, tables and databases."""
