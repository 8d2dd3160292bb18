"""Uncertainty, goodness of fit and model comparison."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["gof"])[0]
