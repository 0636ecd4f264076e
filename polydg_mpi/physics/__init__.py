"""The equations, time schemes, cell models and adaptivity."""
