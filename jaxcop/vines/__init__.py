"""Regular vines."""
