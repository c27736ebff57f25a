"""Ways to average a regressor over one variable, given the others."""
