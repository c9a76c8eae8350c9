"""Render films from a camera that may move, and encode them."""
