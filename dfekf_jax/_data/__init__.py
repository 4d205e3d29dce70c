"""Times, dates, readings and inputs, checked and merged into one timeline."""
