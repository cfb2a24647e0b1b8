"""Result folders: what each kind of result writes, and how.

A result saves itself through this package, which therefore lies below `inverse` and imports the
classes of results for type checkers only.
"""
