"""The model file: its typed records, and how each part of a fit is written to it and read back."""
