"""Features come in; distinct points and the list of each one's nearest neighbors go out.

It may import the helpers at the top of ``filtering``, but neither ``lgc`` nor ``noise``.
"""
