"""The paper's theorems, sensitivity, and simple policies."""
