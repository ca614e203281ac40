"""The mixture likelihood of a follow-up."""
