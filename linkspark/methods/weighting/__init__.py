"""Lahiri-Larsen, Chambers and BLUE: equations in the expected linkage Q."""
