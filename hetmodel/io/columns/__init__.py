"""From a table to its columns' roles, by their headers and by what their cells hold."""
