"""Copula models, each beside its estimator."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["measures"])[0]
