"""Copulas of many variables that a few latent factors join."""
