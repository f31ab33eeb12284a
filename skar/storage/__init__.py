"""The stored format, and the migrations from older ones."""
