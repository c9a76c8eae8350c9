"""The command line: `main` parses the arguments, and calls the verb's function in `commands`, `info` or `doctor`."""
