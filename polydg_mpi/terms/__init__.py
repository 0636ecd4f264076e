"""The terms of the weak forms, each beside its formula. `form.py` sums the linear ones into a matrix."""
