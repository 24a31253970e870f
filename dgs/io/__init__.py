"""Reading tables and graph formats, and writing files whole or not at all."""
