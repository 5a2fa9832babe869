"""Reading what users hand in as data: arrays, lists of series and tables, with their labels and dates."""
