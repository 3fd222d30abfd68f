"""What `identify` does around the fit: reading a log, and writing what was found."""
