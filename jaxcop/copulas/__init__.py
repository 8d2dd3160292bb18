"""Copula models, each beside its estimator."""
