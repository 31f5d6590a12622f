"""What several packages need: atomic files, class names, joining by id, parsing cells, and clustering."""
