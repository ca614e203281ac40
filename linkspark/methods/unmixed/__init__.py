"""Unmixing: the fit that the file would give with every link right, whether or not the model is true."""
