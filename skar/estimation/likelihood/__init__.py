"""Gaussian likelihoods, and the search for their maximum."""
