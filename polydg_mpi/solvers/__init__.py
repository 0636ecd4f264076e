"""Block matrices, multigrid, and the PETSc and SciPy engines."""
