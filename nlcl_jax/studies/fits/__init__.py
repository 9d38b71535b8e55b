"""Parameters and kernels fitted to measured density."""
