"""From Splink's predictions to a linked file: tell the sides, weigh the candidates, join the best."""
