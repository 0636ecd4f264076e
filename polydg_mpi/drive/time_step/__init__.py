"""Integrators of m ∂x/∂t + G(x, t) = F(t): theta_and_bdf.py takes equal steps, and runge_kutta.py chooses its own."""
