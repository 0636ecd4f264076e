"""What solves a model: the steady solve, Newton's method, the time steps, and the observers of a run."""
