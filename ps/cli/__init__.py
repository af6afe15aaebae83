"""The `cocoa` command, and the flags and output that the daemons share with it.

Modules here import the rest of the library inside their commands, so that --help is quick.
"""
