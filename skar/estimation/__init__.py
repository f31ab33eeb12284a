"""Arrays in, parameters out. The files here hold what the methods share."""
