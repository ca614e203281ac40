"""Cox's regression, and the risk sets behind it."""
