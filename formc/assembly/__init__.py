"""Running kernels over a mesh: sparsity, the one assembler, constraints and interpolation."""
