"""Saved models, and exchange with other libraries."""
