"""The noise model. The graph, the points and the labels come in; the probability that each label is wrong goes out.

``model.py`` joins the other files. It may import ``search``, ``lgc`` and the helpers at the top of ``filtering``.
"""
