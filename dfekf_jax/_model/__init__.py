"""The model: its equations, its covariances and black boxes."""
