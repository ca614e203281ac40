"""A survival model's part of the report."""
