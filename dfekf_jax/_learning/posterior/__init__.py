"""Sampling the posterior of a fit's parameters."""
