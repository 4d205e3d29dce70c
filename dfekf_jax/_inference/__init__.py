"""The one loop over time, and the public calls on it."""
