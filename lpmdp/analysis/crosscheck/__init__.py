"""Checking all that a solution reports, by code that the solvers do not use."""
