"""Learning a model from data: the gradient, maximum likelihood and EM."""
