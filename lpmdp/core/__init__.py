"""Models, measures, constraints, results and errors."""
