"""The grid, its ghost cells, the reconstruction in each cell, and the weights of a kernel."""
