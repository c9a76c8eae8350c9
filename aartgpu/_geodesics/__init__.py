"""Null geodesics of the Kerr spacetime, from the observer's screen back to the source."""
