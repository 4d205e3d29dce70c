"""The three parts of a filter. They meet in columns `A` that stand for the covariance `A Aᵀ`."""
