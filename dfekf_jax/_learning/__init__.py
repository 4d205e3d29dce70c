"""Choosing parameters, alpha and the mesh from data."""
