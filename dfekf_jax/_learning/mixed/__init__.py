"""Mixed effects: parameters that vary at random between series."""
