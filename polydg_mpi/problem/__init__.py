"""What is to be solved and how: a problem's statement, its data bound to a mesh, and the settings of a run."""
