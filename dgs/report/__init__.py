"""Pictures and an interactive map of a run, and the page that holds them."""
