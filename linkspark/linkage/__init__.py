"""How links go wrong, and the signed pairs that undo it. Nothing here knows which model is fitted."""
