"""Tables from any source, and the guessing of their dialect, header and layout."""
