"""The paper's theorems, stability, and simple policies."""
