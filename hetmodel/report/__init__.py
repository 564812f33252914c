"""Results for people to look at: `plots` draws them, and `document` writes the report."""
