"""The verbs that ask a model about data, and their results."""
