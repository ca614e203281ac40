"""What users hold, and the model file that stores it."""
