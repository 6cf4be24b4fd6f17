"""The web site, which ``make site`` builds from the manual, the stored results and the docstrings.

``contents`` gives the reader's order, ``pages`` and ``api`` write Sphinx's sources, ``conf``
configures Sphinx, and ``check`` follows every link of the finished site.
"""
