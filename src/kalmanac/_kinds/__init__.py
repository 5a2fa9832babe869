"""The kinds of model that are not plainly linear and Gaussian. Each registers the verbs that it serves."""
