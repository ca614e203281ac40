"""What a fitted model gives row by row: predictions, records, and the assessment of another file."""
