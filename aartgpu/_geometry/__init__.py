"""Light rays in the Kerr spacetime, and what follows from them alone."""
