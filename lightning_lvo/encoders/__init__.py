"""This package turns pictures, texts and sounds into vectors with a pretrained model. It knows nothing of Lightning.

``encoding`` is the way in. ``texts``, ``pictures`` and ``sounds`` each hold one subclass of ``HuggingFaceEncoder``.
"""
