"""Say what each column of X is."""
