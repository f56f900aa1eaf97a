"""From files and data frames, through one table of cells, to a panel."""
