"""Files: ours, and those of other tools."""
