"""The stages of a job, on typed settings. `runs` calls them in turn: start reading there."""
