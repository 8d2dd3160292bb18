"""Forecasts of portfolio risk, and their backtests."""
