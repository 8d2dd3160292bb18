"""Pair-copulas whose parameter follows outside variables."""
