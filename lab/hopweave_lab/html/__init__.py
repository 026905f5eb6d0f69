"""Self-contained pages and their pictures, drawn from results alone."""
