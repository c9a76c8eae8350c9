"""Models of a black hole's picture, fitted to the closure quantities of observations."""
