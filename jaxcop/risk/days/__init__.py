"""The history of returns, the days that are forecast, and each day's window."""
