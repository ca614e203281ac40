"""Opening an input: one module for each format."""
