"""What follows from parameters alone: roots, moments, spectra and simulated paths."""
