"""What each reader of images gives."""

from typing import NamedTuple

import numpy as np


class Refused(Exception):
    """The file can be read, but holds no single grey picture. The message has the cure."""


class Page(NamedTuple):
    """One upright layer, by rows from the top."""

    numbers: np.ndarray
    white: float  # the number that stands for it, or for black if the page is `inverted`
    inverted: bool = False
    opacity: np.ndarray | float = 1.0
