"""Files of measured traffic: any source becomes a matrix or a table, and that becomes a survey."""
