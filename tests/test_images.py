"""An image gives the picture that a viewer shows, with its mean, or is refused with the cause."""

import sys
import warnings

from mpi4py import MPI

import gsav_fem as gs
import numpy as np
import pytest
import tifffile
from dolfinx import fem, mesh
from gsav_fem.io.images import read_pixels
from PIL import Image
from ufl import dx

from problems import WORLD, box, field

# By rows from the top. It has no symmetry, and neither black nor white, so no stretch can pass.
GREY = np.random.default_rng(0).integers(40, 200, (6, 8)) / 255
STACK = GREY * np.linspace(0.4, 1, 5)[:, None, None]
RAMP = np.arange(256, dtype=np.uint16) * 257


def whole(dtype, white=None, grey=GREY):
    return np.rint(grey * (white or np.iinfo(dtype).max)).astype(dtype)


BYTES = whole(np.uint8)


def tiff(numbers, **options):
    return lambda path: tifffile.imwrite(path, numbers, **options)


def pillow(numbers, kind, mode=None, **options):
    return lambda path: Image.fromarray(numbers).convert(mode).save(path, kind, **options)


def tag(code, value):
    return {"extratags": [(code, "H", 1, value)]}


def with_thumbnail(path, first=False):
    pages = [(whole(np.uint16), 0), (BYTES[::2, ::2], 1)]
    with tifffile.TiffWriter(path) as file:
        for numbers, kind in pages[:: -1 if first else 1]:
            file.write(numbers, subfiletype=kind, metadata=None)


def page_by_page(path, pages=STACK):
    for page in pages:
        tifffile.imwrite(path, whole(np.uint8, grey=page), append=True)


def camera(path):
    image = Image.fromarray(BYTES)
    image.save(path, "MPO", save_all=True, append_images=[image.resize((4, 3))], quality=100)


def turned_png(path):
    (exif := Image.Exif())[274] = 6
    Image.fromarray(np.rot90(BYTES)).save(path, "PNG", exif=exif)


def channels(*stacks, **options):
    numbers = whole(np.uint16, grey=np.stack(stacks, axis=1))
    return tiff(numbers, metadata={"axes": "ZCYX"}, **options)


INK = np.dstack([0 * BYTES] * 3 + [255 - BYTES])
HALF = np.full_like(BYTES, 128)
PLAIN = {
    "grey png": pillow(BYTES, "PNG"),
    "deep png": pillow(whole(np.uint16), "PNG"),
    "deep pgm": lambda p: p.write_bytes(b"P5 8 6 4095\n" + whole(">u2", 4095).tobytes()),
    "gif": pillow(BYTES, "GIF"),
    "ink": pillow(INK, "PNG"),
    "grey ink": pillow(INK, "PNG", "LA"),
    "camera": camera,
    "turned png": turned_png,
    "lzw": pillow(BYTES, "TIFF", compression="tiff_lzw"),
    "cmyk": pillow(BYTES, "TIFF", "CMYK"),
    "palette": pillow(BYTES, "TIFF", "P"),
    "rgb": tiff(np.dstack([BYTES] * 3), photometric="rgb"),
    "ink tiff": tiff(INK, photometric="rgb", extrasamples=["unassalpha"]),
    "premultiplied": tiff(INK, photometric="rgb", extrasamples=["assocalpha"]),
    "deep": tiff(whole(np.uint16), byteorder=">", compression="zlib"),
    "single": tiff(GREY.astype(np.float32)),
    "inverted": tiff(255 - BYTES, photometric="miniswhite"),
    "thumbnail": with_thumbnail,
    "thumbnail first": lambda path: with_thumbnail(path, first=True),
    "stack": tiff(whole(np.uint8, grey=STACK), imagej=True, metadata={"axes": "ZYX"}),
    "stack by pages": page_by_page,
}
TURNS = [BYTES[:, ::-1], BYTES[::-1, ::-1], BYTES[::-1], BYTES.T]
TURNS += [np.rot90(BYTES), BYTES[::-1, ::-1].T, np.rot90(BYTES, -1)]
UNUSUAL = {
    "12 bits": tiff(whole(np.uint16, 4095), bitspersample=12),
    "12 bits in 16": tiff(whole(np.uint16, 4095), **tag(281, 4095)),
    "32 bits": tiff(whole(np.uint32)),
    "signed": tiff(whole(np.int16)),
    "half": tiff(GREY.astype(np.float16)),
    "double": tiff(GREY),
    "big-endian": tiff(GREY.astype(np.float32), byteorder=">", compression="zlib"),
    "deep inverted": tiff(~whole(np.uint16), photometric="miniswhite"),
    "planes": tiff(whole(np.uint16, grey=np.stack([GREY] * 3)), photometric="rgb"),
    "stained": tiff(BYTES, imagej=True, colormap=np.outer([0, 1, 0], RAMP).astype(np.uint16)),
    "falling table": tiff(255 - BYTES, imagej=True, colormap=np.array([RAMP[::-1]] * 3)),
    "stack with an empty channel": channels(0 * STACK, STACK, imagej=True),
    "stack in OME": channels(STACK, 0 * STACK, ome=True),
} | {f"turn {n}": tiff(numbers, **tag(274, n)) for n, numbers in enumerate(TURNS, 2)}


def require_shown(name, path):
    values, doubt = read_pixels(path)
    shown = STACK if "stack" in name else GREY
    assert doubt is None and values.T[..., ::-1, :] == pytest.approx(shown, abs=0.005)


@pytest.mark.parametrize("name", PLAIN | UNUSUAL)
def test_an_image_is_as_a_viewer_shows_it(name, tmp_path):
    (PLAIN | UNUSUAL)[name](tmp_path / "image")
    require_shown(name, tmp_path / "image")


@pytest.mark.parametrize("name", PLAIN | UNUSUAL)
def test_without_tifffile_it_is_the_same_or_the_extra_is_named(name, tmp_path, monkeypatch):
    (PLAIN | UNUSUAL)[name](tmp_path / "image")
    monkeypatch.setitem(sys.modules, "tifffile", None)
    try:
        require_shown(name, tmp_path / "image")
    except ValueError as error:
        assert name in UNUSUAL and "pip install tifffile" in str(error)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (channels(STACK, 1 - STACK, imagej=True), "several channels"),
        (tiff(np.dstack([BYTES, HALF]), planarconfig="contig", extrasamples=[0]), "channels"),
        (tiff(np.array([[BYTES] * 2] * 2), imagej=True, metadata={"axes": "TZYX"}), "stacks"),
        (lambda path: page_by_page(path, [GREY, GREY[:3]]), "8 by 3 and 8 by 6"),
        (pillow(np.dstack([0 * BYTES + 255, BYTES]), "PNG"), "white on a transparent"),
        (tiff(np.where(GREY > 0.5, np.nan, GREY)), "NaN"),
        (tiff(GREY * 1j), "complex"),
        (lambda path: path.write_bytes(b"II*\0\x08\0\0\0\x07"), "Cannot read"),
    ],
)
def test_what_is_no_single_picture_is_refused(write, cause, tmp_path):
    write(tmp_path / "image")
    with pytest.raises(ValueError, match=cause):
        gs.starts.pixels(field(box((3, 3))), tmp_path / "image")


@pytest.mark.ranks(1, 2)
def test_a_scale_that_is_in_doubt_is_told(folder):
    c, stretched = field(box((40, 30))), (GREY - GREY.min()) / np.ptp(GREY)
    expected = c.copy()
    for numbers, shown, doubt in [
        (2 * GREY - 1, stretched, "black or white"),
        (BYTES.astype(np.int16) - 100, stretched, "black or white"),
        (whole(np.uint16, 4095), GREY / 16, "almost black"),
        ((GREY > 0.5).astype(np.int32), GREY > 0.5, None),
    ]:
        if WORLD.rank == 0:
            tifffile.imwrite(folder / "image.tif", numbers)
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always", UserWarning)
            gs.starts.pixels(c, folder / "image.tif")
        assert [doubt in str(w.message) for w in told] == [True] * bool(doubt)
        gs.starts.pixels(expected, shown[::-1].T)
        assert c.x.array == pytest.approx(expected.x.array, abs=1e-4)


def stripes(period):
    return np.tile((np.arange(384) + period // 8) % period < period // 4, (384, 1))


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize(
    ("shape", "degree", "grading"),
    [("triangle", 1, 1), ("triangle", 2, 1.5), ("quadrilateral", 1, 2), ("quadrilateral", 4, 1)],
)
def test_fine_pixels_keep_the_fraction_of_each_phase(shape, degree, grading):
    fields = []
    for comm in (WORLD, MPI.COMM_SELF):
        domain = mesh.create_unit_square(comm, 12, 12, mesh.CellType[shape])
        domain.geometry.x[:] = np.abs(domain.geometry.x) ** grading
        fields.append(field(domain, degree=degree))
    points = np.random.default_rng(0).random((20, 2))
    for period in (8, 16, 32, 64):
        for c in fields:
            gs.starts.pixels(c, stripes(period))
        c = fields[0]
        assert WORLD.allreduce(fem.assemble_scalar(fem.form(c * dx))) == pytest.approx(0.25)
        assert 0 <= c.x.array.min() <= c.x.array.max() <= 1
        parallel, serial = (gs.analysis.probe(c, points) for c in fields)
        assert parallel == pytest.approx(serial, abs=1e-10)


def test_they_are_averaged_where_they_lie_also_in_a_mesh_with_a_hole():
    square = box((24, 24))
    kept = mesh.locate_entities(square, 2, lambda x: (x[0] < 0.501) | (x[1] < 0.501))
    c = field(mesh.create_submesh(square, 2, kept)[0])
    gs.starts.pixels(c, stripes(16) | (np.arange(384) >= 192)[:, None])
    found = gs.analysis.probe(c, [(0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.5, 0.25)])
    assert found == pytest.approx([0.25, 0.25, 1, 0.625])
