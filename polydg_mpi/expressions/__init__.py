"""Formulas as trees: parsing, evaluation, derivatives and analysis."""
