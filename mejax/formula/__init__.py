"""From a formula and a table to arrays and a design row. Nothing here solves anything."""
