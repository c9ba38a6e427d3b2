"""Models with unbounded variables: growing a box, and how far its answer can be trusted."""
