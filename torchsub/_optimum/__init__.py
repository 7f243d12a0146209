"""Beyond greedy: improving a result, and bounding the optimum."""
