"""Pictures and texts to vectors, through a pretrained model. It knows nothing of Lightning."""
