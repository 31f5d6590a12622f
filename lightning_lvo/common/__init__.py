"""What `tasks` and `records` both need: atomic files, class names, joining by id, and parsing cells."""
