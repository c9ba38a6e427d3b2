"""What a model is: labels, arrays, criteria, policies, measures and constraints."""
