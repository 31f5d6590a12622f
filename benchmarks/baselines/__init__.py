"""The systems that the paper compares with. They are not part of the package."""
