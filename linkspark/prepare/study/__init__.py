"""The columns of a survey design, and the rows that were not linked."""
