"""The LP as a Pyomo model: its two forms, its edits, and export."""
