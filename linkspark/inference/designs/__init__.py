"""The study behind a linked file: who was linked, and how the sample was drawn."""
