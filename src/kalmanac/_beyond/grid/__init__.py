"""Any densities, on a quantised state."""
