"""The ways in from Python. Each has a module, so that it loads nothing of the others."""
