"""The linear program: its matrix, its Pyomo form, HiGHS, and the way back to a policy."""
