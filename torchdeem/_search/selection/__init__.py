"""Selection: score the candidates, pick or average them, and say why."""
