"""The built-in problems. Each file holds the class of its own name, which is also its name after PROBLEM."""
