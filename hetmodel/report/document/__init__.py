"""The report: what it says, and its two forms, an HTML page and a Word file."""
