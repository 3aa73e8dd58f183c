"""What a user may ask of the mesh."""

from dataclasses import KW_ONLY, dataclass

from ..arguments import positive


@dataclass(frozen=True)
class Refine:
    """A mesh that follows the solution, as `adapt` of `solve`.

    Intervals, triangles and tetrahedra are refined where the fields are sharp, and coarsened again
    where they no longer are. Quadrilaterals and hexahedra are refined everywhere alike. No cell
    becomes larger than in your mesh, so give a coarse one.

    Args:
        finest: The edge of the smallest cells. Cells are halved until they are no larger than this.
            With None it follows the solution, and aims at an error of 1%.
        max_unknowns: The run stops with a `ResolutionWarning` if it needs more unknowns than this.

    Raises:
        ValueError: A number is not positive.

    Example:
        >>> gs.starts.seeds(c, (10, 10), radius=6, width=2, inside=0.7, outside=0.3)
        >>> result = gs.solve(flow, 1, adapt=gs.Refine(finest=0.5))
        >>> c.function_space.mesh is domain  # c has moved to the last mesh
        False
    """

    finest: float | None = None
    _: KW_ONLY
    max_unknowns: float = 2e6

    def __post_init__(self) -> None:
        if self.finest is not None:
            positive("finest", self.finest)
        positive("max_unknowns", self.max_unknowns)
