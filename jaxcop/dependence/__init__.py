"""Dependence measured on data, without a model."""
