"""Reads an image, a stack of images or an array from a file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from ..parallel import Array
from . import tiff
from .pages import Page, Refused

DARK = 1 / 16  # derived: the white of a 12-bit camera, in a 16-bit file


class Picture(NamedTuple):
    values: Array  # by x, y and, for a stack, z
    doubt: str | None = None  # a warning for the user


def read_pixels(path: Path) -> Picture:
    """Images go from 0 for black to 1 for white."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        if path.suffix.lower() == ".npy":
            return Picture(np.asarray(np.load(path, allow_pickle=False)))
        return _shown(_tiff_pages(path) if tiff.is_tiff(path) else _pages(path))
    except Refused as error:
        raise ValueError(f"Cannot read {path} as an array of greys. {error}") from None
    except Exception as error:  # each decoder has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path} as an image or an array ({error}). Save it as PNG, TIFF or .npy."
        ) from None


def read_labels(path: Path) -> np.ndarray:
    """The whole numbers that a file holds. A colour is the number 0xRRGGBB."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        if path.suffix.lower() == ".npy":
            return np.asarray(np.load(path, allow_pickle=False))
        with Image.open(path) as image:
            if image.format in ("JPEG", "MPO"):
                raise Refused("a JPEG blurs the numbers")
            frames = ImageSequence.Iterator(image)
            layers = [_labels(f) for f in frames if image.format != "TIFF" or tiff.is_layer(f)]
        return np.stack(layers, axis=-1) if len(layers) > 1 else layers[0]
    except Exception as error:  # each decoder has errors of its own for a damaged file
        raise ValueError(
            f"Cannot read {path} as a map of grains ({error}). Save it as PNG, TIFF or .npy."
        ) from None


def _labels(frame: Image.Image) -> np.ndarray:
    upright = ImageOps.exif_transpose(frame)
    if len(upright.getbands()) > 1:
        colours = np.asarray(upright.convert("RGB"), dtype=int)
        grey = not np.ptp(colours, axis=2).any()
        return (colours @ ([1, 0, 0] if grey else [2**16, 2**8, 1]))[::-1].T
    return np.asarray(upright)[::-1].T


def _tiff_pages(path: Path) -> list[Page]:
    try:
        return tiff.pages(path) or _pages(path)
    except UnidentifiedImageError:
        raise Refused(f"It is damaged, or an unusual kind of TIFF. {tiff.INSTALL}") from None


def _pages(path: Path) -> list[Page]:
    with Image.open(path) as image:
        if image.format == "MPO":  # a camera's JPEG, whose later frames are previews
            return [_page(image)]
        frames = ImageSequence.Iterator(image)
        return [_page(f) for f in frames if image.format != "TIFF" or tiff.is_layer(f)]


def _page(frame: Image.Image) -> Page:
    sixteen = frame.mode.startswith("I;16") or frame.format == "PPM"
    upright = ImageOps.exif_transpose(frame)
    if upright.mode == "F":
        return Page(np.asarray(upright), white=1)
    if upright.mode.startswith("I"):
        numbers, clear = np.asarray(upright), upright.info.get("transparency")
        white = np.iinfo(np.uint16 if sixteen else np.int32).max
        return Page(numbers, white, opacity=1.0 if clear is None else numbers != clear)
    white = np.iinfo(np.uint8).max
    if not upright.has_transparency_data:
        return Page(np.asarray(upright.convert("L")), white)
    grey, alpha = upright.convert("RGBA").convert("LA").split()
    return Page(np.asarray(grey), white, opacity=np.asarray(alpha) / white)


def _shown(pages: list[Page]) -> Picture:
    """The pages on a white background, all on one scale."""
    if len(shapes := {page.numbers.shape for page in pages}) > 1:
        sizes = " and ".join(f"{width} by {height}" for height, width in sorted(shapes))
        raise Refused(f"Its pages have {sizes} pixels. Save only those that are layers.")
    if not all(np.isfinite(page.numbers).all() for page in pages):
        raise Refused("It holds NaN or infinity. Replace them with numbers.")
    black, white, doubt = _scale(pages)
    layers = []
    for page in pages:
        grey = (page.numbers.astype(float) - black) / (white - black)
        grey = 1 - grey if page.inverted else grey
        if np.ptp(page.opacity) and not np.any((1 - grey) * page.opacity):
            raise Refused("It is white on a transparent background. Save it on a dark one.")
        layers.append((grey * page.opacity + (1.0 - page.opacity))[::-1].T)
    values = np.stack(layers, axis=-1) if len(layers) > 1 else layers[0]
    return Picture(values, doubt)


def _scale(pages: list[Page]) -> tuple[float, float, str | None]:
    """The numbers for black and for white, and a warning if they are in doubt."""
    least = min(float(page.numbers.min()) for page in pages)
    most = max(float(page.numbers.max()) for page in pages)
    black, white, doubt = 0.0, max(page.white for page in pages), None
    cure = "To choose the scale yourself, read it into an array, and give that."
    if white > np.iinfo(np.uint16).max and 0 <= least <= most <= 1:  # a mask, saved from NumPy
        white = 1
    elif least < 0 or most > white:
        if least == most:
            raise Refused(f"All its numbers are {most:g}, which is no grey. {cure}")
        black, white = least, most
        doubt = f"It does not say what is black or white, so {least:g} is 0 and {most:g} is 1."
    elif white > np.iinfo(np.uint8).max and 0 < most <= DARK * white:
        doubt = f"It is almost black: its numbers reach {most:g}, and white is {white:g}."
    return black, white, doubt and f"{doubt} {cure}"
