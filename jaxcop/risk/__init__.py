"""Forecasts of portfolio risk, and their backtests."""

import lazy_loader

__getattr__ = lazy_loader.attach(__name__, ["backtests"])[0]
