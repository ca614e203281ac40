"""The plain fit."""
