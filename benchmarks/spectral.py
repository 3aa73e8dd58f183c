"""PFHub 1b in Dedalus, by SBDF2. Its Python needs no DOLFINx, so the task comes on stdin."""

import json
import sys
import time

import dedalus.public as d3
import numpy as np

start, side, dt, stabilizer, times = json.load(sys.stdin)
begin = time.perf_counter()
axes = d3.CartesianCoordinates("x", "y")
distributor = d3.Distributor(axes, dtype=np.float64)
bases = [d3.RealFourier(axes[name], len(start), (0, side)) for name in "xy"]
c = distributor.Field(name="c", bases=bases)
c["g"] = np.array(start)

slope = 10 * (c - 0.3) * (0.7 - c) * (1 - 2 * c)
problem = d3.IVP([c], namespace={"c": c, "slope": slope, "S": stabilizer})
problem.add_equation("dt(c) + 5*lap(2*lap(c) - S*c) = 5*lap(slope - S*c)")
solver = problem.build_solver(d3.SBDF2)
energy = d3.integ(5 * (c - 0.3) ** 2 * (0.7 - c) ** 2 + d3.grad(c) @ d3.grad(c)) / 4

energies = []
for t in times:
    while solver.iteration < round(t / dt):
        solver.step(dt)
    energies.append(energy.evaluate()["g"].item())
print(json.dumps([energies, time.perf_counter() - begin]))
