"""Decoys that are written out as rows, for links that bring more than the response."""
