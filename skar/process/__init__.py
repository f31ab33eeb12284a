"""What follows from known parameters: roots, spectra, filtering and forecasting."""
