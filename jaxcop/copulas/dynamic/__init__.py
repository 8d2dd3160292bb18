"""Copulas whose dependence changes from day to day."""
