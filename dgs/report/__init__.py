"""Pictures of a run, the page that holds them, and the picks as CSV and GeoJSON."""
