"""Users' files: text, field grids, parameter tables and result tables."""
