"""A as the steps see it: scaled, as a map on flat vectors, and factored. Private."""
