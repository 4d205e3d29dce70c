"""The estimators that carry simulated paths: `simulate`, the EnKF and the particle filter."""
