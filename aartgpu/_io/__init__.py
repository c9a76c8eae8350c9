"""Reading and writing files, in our own formats and in those of other programs."""
