"""Work and results across processes. It imports no other part of ``training``."""
