"""Simulation, and Monte Carlo studies of filters."""
