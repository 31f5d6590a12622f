"""This package turns pictures and texts into vectors with a pretrained model. It knows nothing of Lightning."""
