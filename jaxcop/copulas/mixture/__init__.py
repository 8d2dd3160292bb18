"""Mixtures of pair-copulas."""
