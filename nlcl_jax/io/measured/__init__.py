"""Files of measured density."""
