"""An average of a few small models: its seasons, its members and their weights."""
