"""The user's samples: where an item keeps its label and its id, and how to load it without augmentation."""
