"""What a fit answers, its summary and its storage."""
