"""Held-out evaluation: the order selector, and backtests."""
