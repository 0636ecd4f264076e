"""Quadrature, bases, the DG space and its functions."""
