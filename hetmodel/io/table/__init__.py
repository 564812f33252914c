"""From a sheet to a table: its header, the rows that are chosen, and RevMan's exports."""
