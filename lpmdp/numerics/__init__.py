"""Matrices: the equations of a Markov chain, and linear programs."""
