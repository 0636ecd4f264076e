"""Interior-penalty, mass and load terms; norms and indicators."""
