"""The command line and the report page. A run log comes in; tables, CSV files and the page go out.

It may import ``records``, and ``filtering`` and ``encoders`` for ``find``, ``scan`` and ``doctor`` alone. It
never imports ``training``.
"""
