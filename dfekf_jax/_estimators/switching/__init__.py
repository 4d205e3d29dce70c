"""The estimators for a `Switching`: each has one of the others for every mode."""
