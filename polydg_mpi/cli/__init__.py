"""Commands and progress."""
