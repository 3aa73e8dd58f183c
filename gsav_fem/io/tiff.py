"""The layers of a TIFF file, by tifffile. Pillow reads only the plain files rightly."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from PIL.TiffImagePlugin import PREFIXES

from .pages import Page, Refused

# The numbers of the tags, and of their values, in TIFF 6.0.
SUBFILE, BITS, PHOTOMETRIC, DESCRIPTION, ORIENTATION = 254, 258, 262, 270, 274
LARGEST, PLANAR, FORMAT = 281, 284, 339
THUMBNAIL_OR_MASK = 0b101
WHITE_IS_ZERO, BLACK_IS_ZERO, RGB, PALETTE = range(4)
PREMULTIPLIED = 1
UNSIGNED, SIGNED, FLOAT = 1, 2, 3
LUMA = np.array([299, 587, 114])  # in thousandths, from ITU-R BT.601

INSTALL = 'Install what reads it: pip install tifffile imagecodecs, which is the extra "images".'


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(PREFIXES[0])) in PREFIXES


def pages(path: Path) -> list[Page]:
    """The layers. There are none if the file is for Pillow to read."""
    try:
        import tifffile
    except ImportError:
        return []
    with tifffile.TiffFile(path) as file:
        stacks = [s for s in file.series if not s.keyframe.subfiletype & THUMBNAIL_OR_MASK]
        for first in (stack.keyframe for stack in stacks):
            if first.photometric > PALETTE:
                return []
            if first.compression not in tifffile.TIFF.DECOMPRESSORS:
                return []
        try:
            return [page for s in stacks for page in _layers(s)]
        except (ImportError, NotImplementedError):  # a part of imagecodecs is missing
            return []


def is_layer(frame: Any) -> bool:
    """Whether a frame from Pillow is no thumbnail. One that it would misread is refused."""
    tags = frame.tag_v2
    if tags.get(SUBFILE, 0) & THUMBNAIL_OR_MASK:
        return False
    bits, kind = (int(np.max(tags.get(tag, 1))) for tag in (BITS, FORMAT))
    shade, text = tags.get(PHOTOMETRIC), str(tags.get(DESCRIPTION, ""))
    plain = bits <= 8 and kind == UNSIGNED
    if shade != WHITE_IS_ZERO:
        plain |= (bits, kind) == (16, UNSIGNED) and (shade != RGB or tags.get(PLANAR, 1) == 1)
        plain |= bits == 32 and kind != UNSIGNED and tags.prefix == b"II"
    for unusual, what in [
        (not plain, f"numbers of {bits} bits in an unusual form"),
        (shade == PALETTE and "ImageJ" in text, "a colour table"),
        (re.search(r'(channels=|SizeC=")(?!1\b)', text), "channels"),
        (re.search(r"(?s)slices=.*frames=", text), "stacks at several times"),
        (tags.get(ORIENTATION, 1) != 1, "a turned or mirrored picture"),
        (np.max(tags.get(LARGEST, 2**bits - 1)) != 2**bits - 1, "a white of its own"),
    ]:
        if unusual:
            raise Refused(f"It has {what}. {INSTALL}")
    return True


def _layers(stack: Any) -> list[Page]:
    first, numbers, axes = stack.keyframe, stack.asarray(), stack.axes
    if numbers.dtype.kind == "c":
        raise Refused("Its numbers are complex. Save their size, or their real part.")
    for axis in "CSYX":
        if axis not in axes:
            numbers, axes = numbers[..., None], axes + axis
    numbers = np.moveaxis(numbers, [axes.index(axis) for axis in "CYXS"], [0, -3, -2, -1])
    if sum(length > 1 for length in numbers.shape[1:-3]) > 1:
        raise Refused("It has several stacks, such as one for each time. Save one of them.")
    lit = [channel for channel in numbers if channel.any()] or [numbers[0]]
    colours = 3 if first.photometric == RGB else 1
    alpha = next((kind for kind in first.extrasamples[:1] if kind), None)
    if len(lit) > 1 or (colours == 1 and not alpha and lit[0][..., 1:].any()):
        raise Refused("It has several channels. Save one of them, with any layers as slices.")

    full = white = 1
    if first.sampleformat != FLOAT:
        full = 2 ** (first.bitspersample - (first.sampleformat == SIGNED)) - 1
        white = int(np.max(first.tags.valueof(LARGEST, full))) or full
    found = []
    for samples in lit[0].reshape(-1, *numbers.shape[-3:]):
        samples = _upright(samples, first.tags.valueof(ORIENTATION, 1)).astype(float)
        grey = samples[..., :3] @ LUMA / LUMA.sum() if colours == 3 else samples[..., 0]
        opacity = samples[..., colours] / full if alpha else 1.0
        if alpha == PREMULTIPLIED:
            grey = np.minimum(grey / np.where(opacity, opacity, 1), white)
        if first.photometric == PALETTE:
            found.append(Page(_greys(first.colormap)[grey.astype(int)], 1, opacity=opacity))
        else:
            found.append(Page(grey, white, first.photometric == WHITE_IS_ZERO, opacity))
    return found


def _upright(samples: np.ndarray, orientation: int) -> np.ndarray:
    """The tag says at which sides the first row and the first column belong."""
    samples = samples.swapaxes(0, 1) if orientation > 4 else samples
    samples = samples[::-1] if orientation in (3, 4, 7, 8) else samples
    return samples[:, ::-1] if orientation in (2, 3, 6, 7) else samples


def _greys(table: np.ndarray) -> np.ndarray:
    """Of a colour table. One with shades of a single colour only stains a grey picture."""
    levels = table >> 8 if table.max() > np.iinfo(np.uint8).max else table
    shades = levels / np.iinfo(np.uint8).max
    used = shades[shades.any(axis=1)]
    if len(used) and (used == used[0]).all():
        return np.asarray(used[0])
    return np.asarray(LUMA @ shades / LUMA.sum())
