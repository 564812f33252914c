"""What the reader refuses or warns of: unread columns, and rows that must not be pooled."""
