"""Inner loops, in the Python that Numba compiles. See `compiling.Loop`."""
