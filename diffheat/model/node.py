"""The base of every part of a problem."""

from typing import TYPE_CHECKING

import equinox as eqx


class Node(eqx.Module):
    """An immutable pytree whose methods are plain bound methods.

    Equinox makes a new pytree at each use of a method, which would cost more than a small solve.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
