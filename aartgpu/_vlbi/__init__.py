"""The black hole on the real sky, and what an array of telescopes records of it."""
