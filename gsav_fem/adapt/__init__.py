"""Meshes that follow the solution. Nothing here knows how a step is taken."""
