"""One predict and one update, and the filter, smoother and forecast that are made of them."""
