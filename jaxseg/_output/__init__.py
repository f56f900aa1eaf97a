"""Text, tables, files and plots, from the plain data of a fit."""
