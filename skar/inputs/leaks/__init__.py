"""Find the columns of X that give away values of y which a forecast could not know."""
