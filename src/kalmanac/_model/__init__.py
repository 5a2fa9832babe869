"""The model: its coefficients and prior, their checks, and the form in which the core reads them."""
