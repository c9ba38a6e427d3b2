"""PRISM, JANI and DRN models. Storm parses and builds them, and solves nothing.

`building`, `queries` and `extraction` import stormpy. The other modules work without it.
"""
