"""Graph file formats. Each reader takes a location and options, and gives an EdgeSource."""
