"""Fitted models. Each answers one question: the next steps from some origins."""
