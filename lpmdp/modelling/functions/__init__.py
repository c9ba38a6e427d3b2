"""From a model's functions to its MDP: one state at a time, or many at once."""
