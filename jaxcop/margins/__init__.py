"""Models of one return series."""
