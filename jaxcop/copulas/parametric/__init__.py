"""Parametric pair-copulas, a file per family."""
