"""Errors, validation, grids, tables, files, progress and pickles: what every layer uses."""
