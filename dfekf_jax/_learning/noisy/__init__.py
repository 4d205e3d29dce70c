"""Maximum likelihood where the likelihood is a Monte Carlo estimate."""
