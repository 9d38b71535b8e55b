"""Ways to convolve: shifted sums, FFTs and coarse grids."""
