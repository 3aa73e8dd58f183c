"""Draws simplices, given by x, y, z and a value at each corner. Imports matplotlib."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, TriMesh
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection
from scipy.spatial import KDTree

from ..parallel import Array, Mask

type Edges = Array | None  # of the cells, as segments with x, y and z at each end

INK = "black"
# Tuned: the width of the cells' edges in points is the first number over the root of their count,
# so that a fine mesh hides no more of the field than a coarse one. It is at most the second.
THINNING, WIDEST = 20, 0.6
BEHIND = 4  # tuned: an edge so many sizes behind a simplex is on another sheet of the surface


def graph(
    ax: Axes, segments: Array, name: str, limits: tuple[float, float] | None, edges: Edges
) -> None:
    """The value against x, as one line that breaks only where the mesh has a gap."""
    order = np.argsort(segments[:, :, 0], axis=1)
    segments = np.take_along_axis(segments, order[:, :, None], axis=1)
    points = segments[np.argsort(segments[:, 0, 0])].reshape(-1, 4)
    gaps = np.flatnonzero(points[2::2, 0] - points[1:-1:2, 0] > 1e-9 * np.ptp(points[:, 0]))
    points = np.insert(points, 2 * gaps + 2, np.nan, axis=0)
    ax.plot(points[:, 0], points[:, 3])
    if edges is not None:
        x = np.unique(edges[:, :, 0])
        ax.plot(x, np.interp(x, *points[np.isfinite(points[:, 0])][:, [0, 3]].T), "|", color=INK)
    ax.set_xlabel("x")
    ax.set_ylabel(name, parse_math=False)
    if limits is not None:
        ax.set_ylim(limits)


def flat(ax: Axes, simplices: Array, axes: list[int], scale: ScalarMappable, edges: Edges) -> None:
    """In the plane of two coordinate axes."""
    _paint(ax, simplices[:, :, axes], scale.to_rgba(simplices[:, :, 3]))
    if edges is not None:
        _outline(ax, edges[:, :, axes], simplices.shape[1] == 2)
    ax.set(xlabel="xyz"[axes[0]], ylabel="xyz"[axes[1]])


def arrows(ax: Axes, x: Array, values: Array, spacing: float) -> None:
    """The longest one nearly reaches the next. Both arrays have a row for each."""
    longest = np.linalg.norm(values, axis=1).max(initial=0)
    if longest > 0:
        style: dict[str, Any] = {"color": "white", "edgecolor": INK, "linewidth": 0.4}
        scale = longest / (0.8 * spacing)
        ax.quiver(*x.T, *values.T, angles="xy", scale_units="xy", scale=scale, pivot="mid", **style)


def projected(
    ax: Axes, simplices: Array, view: tuple[float, float], scale: ScalarMappable, edges: Edges
) -> None:
    """A shaded parallel projection. Unlike matplotlib's own 3-D, it suits any axes."""
    elevation, azimuth = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    turn = np.array([right, np.cross(eye, right), eye]).T
    x = simplices[:, :, :3] @ turn
    colors = scale.to_rgba(simplices[:, :, 3])
    if x.shape[1] == 3:
        normal = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        facing = np.abs(normal @ [-0.2, 0.3, 0.93]) / (np.linalg.norm(normal, axis=1) + 1e-300)
        colors[:, :, :3] *= 0.6 + 0.4 * facing[:, None, None]
    far_to_near = np.argsort(x[:, :, 2].sum(axis=1))
    _paint(ax, x[far_to_near, :, :2], colors[far_to_near])
    if edges is not None:
        seen = edges @ turn
        _outline(ax, seen[_in_front(seen, x), :, :2], x.shape[1] == 2)
    ax.set_axis_off()


def spatial(
    ax: Any, simplices: Array, view: tuple[float, float], scale: ScalarMappable, edges: Edges
) -> None:
    """On the user's own 3-D axes."""
    x, colors = simplices[:, :, :3], scale.to_rgba(simplices[:, :, 3].mean(axis=1))
    if x.shape[1] == 3:
        ax.add_collection(Poly3DCollection(x, facecolors=colors, antialiased=False), autolim=False)
    else:
        ax.add_collection(Line3DCollection(x, colors=colors), autolim=False)
    if edges is not None:
        ax.add_collection(Line3DCollection(edges, **_pen(edges)), autolim=False)
    ax.auto_scale_xyz(*x.reshape(-1, 3).T)
    ax.set_aspect("equal")
    ax.view_init(*view)


def _pen(edges: Array) -> dict[str, Any]:
    return {"colors": INK, "linewidths": min(THINNING / np.sqrt(len(edges) + 1), WIDEST)}


def _outline(ax: Axes, edges: Array, on_a_curve: bool) -> None:
    if on_a_curve:
        ax.plot(*edges.reshape(-1, 2).T, ".", color=INK, markersize=2)
    else:
        lines = LineCollection(list(edges), rasterized=True, **_pen(edges))
        lines.set_in_layout(False)
        ax.add_collection(lines, autolim=False)


def _in_front(edges: Array, simplices: Array) -> Mask:
    """Which edges have no simplex well in front of them."""
    centres, middles = simplices.mean(axis=1), edges.mean(axis=1)
    sizes, seen = np.ptp(simplices, axis=1).max(axis=1), np.ones(len(edges), dtype=bool)
    covered = KDTree(middles[:, :2]).query_ball_point(centres[:, :2], sizes / np.sqrt(2))
    simplex = np.repeat(np.arange(len(sizes)), list(map(len, covered)))
    edge = np.concatenate(covered).astype(int)
    seen[edge[centres[simplex, 2] - middles[edge, 2] > BEHIND * sizes[simplex]]] = False
    return seen


def _paint(ax: Axes, x: Array, colors: Array) -> None:
    points = x.reshape(-1, 2)
    if x.shape[1] == 2:
        lines = LineCollection(list(x), colors=colors[:, 0], linewidths=3, capstyle="round")
        ax.add_collection(lines, autolim=False)
    else:
        corners = np.arange(len(points)).reshape(-1, 3)
        triangles = TriMesh(Triangulation(points[:, 0], points[:, 1], corners), rasterized=True)
        triangles.set_facecolor(colors.reshape(-1, 4))  # type: ignore[arg-type]
        triangles.set_in_layout(False)  # measuring them would take longer than drawing them
        ax.add_collection(triangles, autolim=False)
        ax.margins(0)
    ax.update_datalim([points.min(axis=0), points.max(axis=0)])
    ax.autoscale_view()
    ax.set_aspect("equal")
