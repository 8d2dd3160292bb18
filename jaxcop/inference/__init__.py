"""Uncertainty, goodness of fit and model comparison."""
