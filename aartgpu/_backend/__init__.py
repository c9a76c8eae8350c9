"""Choose, compile, cache and launch kernels. The only place that imports CuPy."""
