"""Which effect measure the columns give, and on which scale."""
