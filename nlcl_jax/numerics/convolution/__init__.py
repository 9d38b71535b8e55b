"""The kernel's weights, and the ways to convolve with them."""
