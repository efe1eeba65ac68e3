"""From any X to checked blocks of rows, and products with X."""
