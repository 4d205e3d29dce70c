"""The backward passes: of one Gaussian, of modes and of members."""
