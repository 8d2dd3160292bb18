"""Distributions on the scale of the data, and fits of all of their parameters at once."""
