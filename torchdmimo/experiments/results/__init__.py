"""A results folder: its saved points, tables and figure."""
