"""Copulas, vine copulas and copula-GARCH risk forecasts on JAX."""

import lazy_loader

from jaxcop._version import __version__  # noqa: F401

# The names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
