"""Questions about a model: cross-checks, frontiers, sweeps, simulation and plots."""
