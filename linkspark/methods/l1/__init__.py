"""The paper's estimators, which give each row a penalized offset."""
