"""What the equations of solids share: their statement, and how a case file's lines for it are read."""
