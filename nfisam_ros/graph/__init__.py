"""Variables, factors and the Bayes tree."""
