"""The mismatch rate: from what the user knows of the linkage, or, failing that, from the file."""
