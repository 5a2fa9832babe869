"""Models found from the data's moments, with no search."""
