"""Arguments, files, text, progress and interrupts. Nothing here knows an MDP."""
