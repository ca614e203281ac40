"""The multinomial's part of the report."""
