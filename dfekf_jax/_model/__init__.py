"""The model, and what users hand in, turned into checked arrays."""
