"""Choosing a penalty's strength by cross-validation, in one process or on a server.

`path` walks one fold along a path of C. `search` chooses the values for `cocoa cv`, and the
estimators bring scikit-learn's grids. A server imports those two, so nothing is imported here.
"""
