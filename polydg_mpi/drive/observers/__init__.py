"""What is told of each step of a run in time; see `Observer`."""
