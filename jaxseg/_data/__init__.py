"""Getting panels in and tables out. Nothing here knows any statistics."""
