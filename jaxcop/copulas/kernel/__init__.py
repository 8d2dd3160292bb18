"""Kernel pair-copulas: a density on a grid of normal scores, fitted by local likelihood."""
