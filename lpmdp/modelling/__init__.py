"""MDPs from arrays, tables and event functions."""
