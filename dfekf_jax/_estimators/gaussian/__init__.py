"""The estimators that carry a mean and a covariance."""
