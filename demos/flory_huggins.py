"""Experiment C of Cheng's paper: phase separation under the logarithmic Flory–Huggins energy.

With --dt or --full it takes the paper's scheme, and otherwise the library's defaults.
"""

from mpi4py import MPI  # noqa: F401

import gsav_fem as gs
import numpy as np

import common

args = common.arguments(
    __doc__, cells=32, degree=4, t_end=10, dt=None, tol=None, seed=1, full={"dt": 1e-4}
)

(phi,) = common.fields(common.box(-np.pi, np.pi, args.cells), args.degree, "phi")
gs.randomize(phi, mean=0.03, amplitude=0.001, seed=args.seed)
flow = gs.models.flory_huggins(phi, epsilon=0.002**0.5, theta=3, periodic=True, lumped=True)
scheme = gs.ExplicitSAV("bdf2", G=gs.Exp(1e4), stabilizer=0, relax=False) if args.dt else None

peaks = [common.largest(phi.x.array)]
snapshots = common.Snapshots(phi, [0.1, 1])
result = common.solve(
    flow,
    args,
    scheme=scheme,
    save_at=snapshots.times,
    callback=[snapshots, lambda _: peaks.append(common.largest(phi.x.array))],
)

common.picture(args, snapshots.panels(args.t_end), result, limits=(-1, 1))
common.report(
    args,
    f"The energy ends at {result.history['energy'][-1]:.4g}.",
    f"The largest |φ| at a node is {max(peaks):.3f} over the run and "
    f"{common.largest(phi.x.array):.3f} at its end. The phases sit at ±0.859.",
)
