"""What the loader serves. A user's dataset and loaders come in; items that carry the current labels go out.

Of ``training`` it may import only ``lightning_internals``.
"""
