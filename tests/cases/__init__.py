"""Inputs that other filters, or careless versions of this one, get silently wrong."""
