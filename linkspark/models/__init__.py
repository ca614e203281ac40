"""What is estimated. Each model is whole in its folder, and does not know that links can be wrong."""
