"""From files, frames and arrays to panels. Nothing here knows any statistics."""
