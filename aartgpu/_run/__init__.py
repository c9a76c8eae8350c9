"""A configuration turned into a result folder."""
