"""Reading tables and graph formats."""
