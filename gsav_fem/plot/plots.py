"""Pictures of a field and of the energies. They need no display and leave pyplot alone."""

import os
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .. import notebook
from ..flow.gradient_flow import bounding_box
from ..io.sampling import check_field
from ..parallel import Array, on_root
from . import simplices, vectors

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

type File = str | os.PathLike[str]

SLENDER = 2  # tuned: a picture with sides in a larger ratio has its colour bar along the longer one


def plot_field(
    field: fem.Function,
    path: File | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    cmap: "str | Colormap" = "viridis",
    limits: tuple[float, float] | None = None,
    colorbar: bool = True,
    normal: str = "z",
    position: float | None = None,
    view: tuple[float, float] = (25, -60),
    mesh: bool = False,
) -> "Axes | None":
    """Draw a field in 1-D or 2-D, on a surface, or on a slice of 3-D. Collective.

    A vector or a tensor is coloured by its length. On a plane, a vector also gets arrows.

    Args:
        field: A Lagrange function of any degree.
        path: Where to save the figure; the suffix gives the format.
        ax: Axes to draw on in place of a new figure. Only those of rank 0 are used.
        title: Plain text.
        cmap: A matplotlib colour map, or its name.
        limits: The values at the ends of the colour scale; in 1-D, of the vertical axis.
        colorbar: Whether to show the colour scale.
        normal: The axis across which a 3-D field is sliced: "x", "y" or "z".
        position: The slice's place on that axis; by default the middle.
        view: The elevation and azimuth, in degrees, from which a surface is seen.
        mesh: Whether to draw the edges of the cells too. On a curve, their ends.

    Returns:
        The axes on rank 0, and None elsewhere.

    Raises:
        TypeError: The field is not a Function, or `ax` is not one Axes.
        ValueError: The field is not Lagrange, the slice misses the mesh, or the suffix is unknown.

    Example:
        >>> ax = gs.plot_field(c, "start.png", title="t = 0", cmap="RdBu_r")
    """
    check_field(field, scalar=False)
    whole, field = field, vectors.drawable(field)
    if normal not in ("x", "y", "z"):
        raise ValueError(f'normal must be "x", "y" or "z", not {normal!r}.')
    if limits is not None and not _pair(limits, "limits")[0] < limits[1]:
        raise ValueError(f"limits must be (low, high) with low < high, not {limits}.")
    _pair(view, "view")
    domain, across = field.function_space.mesh, "xyz".index(normal)
    tdim, gdim = domain.topology.dim, domain.geometry.dim
    if tdim == 3:
        position, local = _slice(field, across, position)
        title = f"{normal} = {position:g}" if title is None else title
    elif position is None:
        local = simplices.pieces(field)
    else:
        raise ValueError(
            f"position is only for a 3-D mesh, and this one is {tdim}-D. Leave it out."
        )
    parts, arrows = domain.comm.gather(local), vectors.arrows(whole, across, position)
    lines = domain.comm.gather(simplices.outlines(domain, across, position)) if mesh else None
    drawn = []  # axes cannot go through on_root, which would send them to every rank

    def draw() -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        from . import drawing

        data = np.concatenate(parts)
        if len(data) == 0:
            raise ValueError(f"The plane {normal} = {position} misses the mesh. Change position.")
        axes, edges = _axes(ax), np.concatenate(lines) if lines else None
        span = widened(data[:, :, 3]) if limits is None else limits
        scale = ScalarMappable(Normalize(*span), cmap)
        if axes.name == "3d":
            drawing.spatial(axes, data, view, scale, edges)
        elif gdim == 1:
            drawing.graph(axes, data, field.name, limits, edges)
        elif tdim == 3:
            drawing.flat(axes, data, [i for i in range(3) if i != across], scale, edges)
        elif gdim == 2:
            drawing.flat(axes, data, [0, 1], scale, edges)
        else:
            drawing.projected(axes, data, view, scale, edges)
        if arrows is not None and axes.name != "3d":
            drawing.arrows(axes, *arrows)
        if colorbar and gdim > 1:
            _add_bar(axes, scale, own=ax is None).set_label(field.name, parse_math=False)
        _finish(axes, title, path)
        drawn.append(axes)

    on_root(domain.comm, draw)
    return drawn[0] if drawn else None


def plot_energy(
    result: Any,
    path: File | None = None,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    log_time: bool = False,
    comm: MPI.Comm | None = None,
) -> "Axes | None":
    """Draw the true and the modified energy against time.

    The run's first rank draws. No messages are sent, so the other ranks need not call this.

    Args:
        result: What `solve` or `load` returned, or its history.
        path: Where to save the figure; the suffix gives the format.
        ax: Axes to draw on in place of a new figure. Only those of rank 0 are used.
        title: Plain text.
        log_time: Use a logarithmic time axis, which leaves out times up to 0.
        comm: The ranks that share the result, if they are not those that made it.

    Returns:
        The axes on rank 0, and None elsewhere.

    Raises:
        TypeError: `result` is of another kind.
        ValueError: The history has no times to show, or the suffix is unknown.

    Example:
        >>> ax = gs.plot_energy(gs.solve(flow, 1), "energy.pdf", log_time=True)
    """
    history = getattr(result, "history", result)
    t, energy, modified = _columns(history)
    shown = t > 0 if log_time else np.ones(len(t), dtype=bool)
    if not shown.any():
        raise ValueError("The history has no times to show; log_time needs positive ones.")
    if path is not None:
        _prepare(path)  # on every rank, so that all learn of a bad path
    # Rank 0 of the whole job may have gathered the results of other groups.
    drawers = (0, getattr(history, "leader", 0)) if comm is None else (0,)
    if (comm or MPI.COMM_WORLD).rank not in drawers:
        return None
    axes = _axes(ax)
    marker = "o" if shown.sum() == 1 else None
    axes.plot(t[shown], energy[shown], marker=marker, label="energy")
    axes.plot(t[shown], modified[shown], linestyle="--", marker=marker, label="modified energy")
    axes.set(xlabel="time", ylabel="energy")
    if log_time:
        axes.set_xscale("log")
    axes.legend(loc="lower left" if log_time else "upper right")  # where a falling curve is not
    _finish(axes, title, path)
    return axes


def _slice(field: fem.Function, axis: int, position: float | None) -> tuple[float, Array]:
    mesh = field.function_space.mesh
    if mesh.topology.cell_name() not in ("tetrahedron", "hexahedron"):
        raise ValueError("Only tetrahedra and hexahedra can be sliced. Remesh with them.")
    low, high = (corner[axis] for corner in bounding_box(mesh))
    slack = 1e-10 * (high - low)
    position = (low + high) / 2 if position is None else float(position)
    if not low - slack <= position <= high + slack:
        raise ValueError(f"position must be within the mesh, {low:g} to {high:g}, not {position}.")
    return position, simplices.cut(field, axis, position, (low, high))


def widened(values: Array) -> tuple[float, float]:
    """The span of the finite values, widened if it is only round-off."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0.0, 0.0)
    pad = 0.0 if high - low > 1e-12 * abs(high) else 0.1 * abs(high) or 0.1
    return low - pad, high + pad


def _pair(value: Any, name: str) -> Array:
    if np.shape(value) != (2,) or not np.isfinite(np.asarray(value, dtype=float)).all():
        raise ValueError(f"{name} must be two finite numbers, not {value!r}.")
    return np.asarray(value, dtype=float)


def _columns(history: Mapping[str, Array]) -> list[Array]:
    names = ("t", "energy", "modified_energy")
    try:
        columns = [np.asarray(history[name], dtype=float) for name in names]
    except (TypeError, IndexError):
        raise TypeError("result must be what `solve` returned, or its history.") from None
    except KeyError as error:
        raise ValueError(f"The history has no column {error}; it needs {names}.") from None
    if any(column.shape != (columns[0].size,) for column in columns):
        raise ValueError(f"The columns {names} must be 1-D arrays of one length.")
    return columns


def _axes(ax: "Axes | None") -> "Axes":
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is None:
        figure = Figure(layout="compressed")
        notebook.show_later(lambda: _inline(figure))
        return figure.add_subplot()
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def _inline(figure: Any) -> Any:
    from IPython.display import Image

    figure.savefig(data := BytesIO(), format="png", bbox_inches="tight")
    return Image(data.getvalue())


def _add_bar(ax: "Axes", scale: Any, own: bool) -> Any:
    width, height = (1, 1) if ax.name == "3d" else ax.dataLim.size
    if own and max(width, height) > SLENDER * min(width, height):
        ax.figure.figure.set_layout_engine("constrained")  # or the bar shrinks with the short side
    return ax.figure.colorbar(scale, ax=ax, location="bottom" if width > SLENDER * height else None)


def _prepare(path: File) -> Path:
    """Check the format and make the folder."""
    from matplotlib.backend_bases import FigureCanvasBase

    file, known = Path(path).expanduser(), FigureCanvasBase.get_supported_filetypes()
    if file.suffix[1:].lower() not in known or file.is_dir():
        raise ValueError(f"Cannot save a picture as {file}. Name a .png, .pdf or .svg file.")
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def _finish(ax: "Axes", title: str | None, path: File | None) -> None:
    if title is not None:
        ax.set_title(title, parse_math=False)
    if path is not None:
        save(ax.figure.figure, path)  # the whole figure, if the axes are in a subfigure


def save(figure: Any, path: File, **options: Any) -> None:
    """Save the figure in the format that the suffix names, and make its folder if need be."""
    figure.savefig(_prepare(path), dpi=150, bbox_inches="tight", **options)
