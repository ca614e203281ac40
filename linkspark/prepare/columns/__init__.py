"""What each column is, and which rows can be used."""
