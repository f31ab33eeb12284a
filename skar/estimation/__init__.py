"""Arrays in, parameters out: one file per method, and what the methods share."""
