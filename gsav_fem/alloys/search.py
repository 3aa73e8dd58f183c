"""The C that finds the compositions of the phases at one point.

Newton's method starts from the last point's answer, since μ is smooth even across an interface.
An energy may have several convex branches, so each answer is then compared with samples of every
phase. A phase jumps to a sample that lies below the tangent, and goes back if that gains nothing.
"""

from collections.abc import Sequence
from string import Template

import numpy as np

from ..flow.calls import Result
from ..galerkin.potentials.graph import Node, needed_for
from ..galerkin.potentials.writer import Writer, indented, names
from .phases import Phases
from .tangent import Tangent

# Tuned: the iteration at which the last point's answer is given up as a start; the last
# one; and the most jumps at one point.
PATIENCE, MOST_ITERATIONS, MOST_JUMPS = 48, 300, 4
# Tuned: the iterations after which a point is looked at, if it is still unsolved. The longest step
# halves with each such round, lest the steps go in a circle.
ROUND = 16
BELOW = 1e-10  # derived: a sample is below the tangent if by more than this part of the energy

_BODY = Template("""
    enum { P = $phases, K = $width, PARAMETERS = $parameters };
    static const int firsts[P + 1] = {$firsts};
    static const double samples[][K] = {$samples};
    vec *known = memory + 1, *last = known + PARAMETERS, *sampled = last + P * K, c[P][K];
    const vec *parameters = in + K + P;
    const mask none = (mask)splat(0);
    $memories
    $uniform

    mask fresh = (mask)(memory[0] == 0), changed = fresh;
    UNROLL for (int j = 0; j < PARAMETERS; j++) changed |= (mask)(parameters[j] != known[j]);
    if (any(changed)) {
        for (int j = 0; j < PARAMETERS; j++) known[j] = parameters[j];
        $sampling
    }
    UNROLL for (int j = 0; j < P * K; j++) c[j / K][j % K] = last[j];

    mask cold = none, jumped = none;
    vec downhill[P], kept[P * K] = {0}, before = splat(0);
    for (int n = 0, jumps = 0;; n++) {
        if (any(fresh)) for (int i = 0; i < P; i++) for (int k = 0; k < K; k++) {
            const vec start = firsts[i] < firsts[i + 1] ? splat(samples[firsts[i]][k]) : in[k];
            c[i][k] = where(fresh, start, c[i][k]);
        }
        cold |= fresh;
        if (!n) UNROLL for (int i = 0; i < P; i++) downhill[i] = splat(1);
        $newton
        const vec mu[K] = {$mu}, steps[P * K] = {$steps}, energies[P] = {$energies};
        vec sum = splat(0);
        UNROLL for (int j = 0; j < P * K; j++) sum += steps[j];
        const mask done = $converged, lost = (mask)(sum - sum != 0);
        fresh = ~cold & (n == $patience ? ~done : lost);
        const int busy = n < $most && any(~(done | lost) | fresh);
        const int stuck = busy && n % $round == $round - 1 && !any(fresh);
        if (busy && !stuck) {
            $damping
            const vec lengths[P] = {$lengths};
            vec part = splat(1);
            if (n >= $round) {
                $reaching
                part /= 1 + $reach * __builtin_exp2((double)n / $round - 1);
            }
            UNROLL for (int j = 0; j < P * K; j++)
                c[j / K][j % K] += part * lengths[j / K] * steps[j];
            continue;
        }

        vec levels[P], density = splat(0), size = splat(0), below = splat(0);
        UNROLL for (int i = 0; i < P; i++) {
            density += in[K + i] * energies[i];
            UNROLL for (int k = 0; k < K; k++) density += in[K + i] * mu[k] * steps[i * K + k];
            size += vector_abs(energies[i]);
        }
        const mask worse = jumped & ~(done & (mask)(density <= before + $below * size));
        if (!busy) jumped = none;
        if (!busy && any(worse)) {
            for (int j = 0; j < P * K; j++) c[j / K][j % K] = where(worse, kept[j], c[j / K][j % K]);
            n = -1;
            continue;
        }

        const mask movable = stuck ? ~(done | lost) : done;
        UNROLL for (int i = 0; i < P; i++) {
            vec lowest = splat(__builtin_inf());
            levels[i] = energies[i] - $below * size;
            UNROLL for (int k = 0; k < K; k++) levels[i] -= mu[k] * c[i][k];
            UNROLL for (int s = firsts[i]; s < firsts[i + 1]; s++) {
                vec level = sampled[s];
                UNROLL for (int k = 0; k < K; k++) level -= mu[k] * samples[s][k];
                lowest = where((mask)(level < lowest), level, lowest);
            }
            below += where(movable & (mask)(lowest < levels[i]), splat(1), splat(0));
        }
        if (stuck || (jumps < $jumps && any((mask)(below > 0)))) {
            /* The others must make up for a jump, unless they jump too. */
            const vec alone = where(stuck || jumps % 2 ? ~none : (mask)(below < 2), splat(1), splat(0));
            $costs
            const vec penalties[P * K * K] = {$penalties};
            const vec unstable[P] = {$unstable};
            mask moved = none;
            /* A phase that is not convex, but is held by the others, only creeps downhill. */
            if (stuck) for (int i = 0; i < P; i++) downhill[i] = unstable[i];
            else {
                before = density;
                for (int j = 0; j < P * K; j++) kept[j] = c[j / K][j % K];
            }
            for (int i = 0; i < P; i++) {
                vec from[K];
                for (int k = 0; k < K; k++) from[k] = c[i][k];
                for (int s = firsts[i]; s < firsts[i + 1]; s++) {
                    vec level = sampled[s];
                    for (int k = 0; k < K; k++) {
                        vec pull = splat(0);
                        for (int l = 0; l < K; l++)
                            pull += penalties[(i * K + k) * K + l] * (samples[s][l] - from[l]);
                        level += alone / 2 * pull * (samples[s][k] - from[k]);
                        level -= mu[k] * samples[s][k];
                    }
                    const mask lower = movable & (mask)(level < levels[i]);
                    for (int k = 0; k < K; k++)
                        c[i][k] = where(lower, splat(samples[s][k]), c[i][k]);
                    levels[i] = where(lower, level, levels[i]);
                    moved |= lower;
                }
            }
            if (!stuck && any(moved)) {
                jumped = moved, jumps++, n = -1;
                continue;
            }
        }
        if (stuck) continue;

        $rest
        $results
        UNROLL for (int j = 0; j < P * K; j++) last[j] = c[j / K][j % K] + steps[j];
        memory[0] = where(done, splat(1), splat(0));
        return;
    }
""")

_SAMPLING = Template("""for (int s = firsts[$phase]; s < firsts[$phase + 1]; s++) {
            for (int k = 0; k < K; k++) c[$phase][k] = splat(samples[s][k]);
            $energy
            sampled[s] = $name;
        }""")


def memory(phases: Phases) -> int:
    """Whether the last point was solved, its parameters, its answer, and the samples' energies."""
    unknowns = len(phases.energies) * len(phases.components)
    return 1 + len(phases.parameters) + unknowns + sum(map(len, phases.samples))


def body(tangent: Tangent, phases: Phases, results: Sequence[Result], writer: Writer) -> str:
    newton, outputs = tangent.newton, [tangent.result(result) for result in results]
    penalties = [node for matrix in tangent.penalties for node in matrix.flat]
    stages = {
        "damping": tangent.lengths,
        "reaching": [tangent.reach],
        "costs": [*penalties, *tangent.unstable],
        "rest": outputs,
    }
    step = [*newton.mu, *newton.steps.flat, *tangent.energies, tangent.converged]
    shared = set(needed_for(step))
    parts = {"newton": [node for node in needed_for(step) if not node.uniform]}
    for name, nodes in stages.items():
        parts[name] = [n for n in needed_for(nodes) if not (n.uniform or n in shared)]
    every = needed_for([*step, *(node for nodes in stages.values() for node in nodes)])
    uniform = [node for node in every if node.uniform]

    def statements(nodes: list[Node], depth: int) -> str:
        return indented(writer.definitions(nodes), depth)

    sampled = [[n for n in needed_for([energy]) if not n.uniform] for energy in tangent.energies]
    memories = [
        line for nodes in (uniform, *parts.values(), *sampled) for line in writer.memories(nodes)
    ]
    sampling = [
        _SAMPLING.substitute(phase=i, energy=statements(nodes, 3), name=names([energy]))
        for i, (nodes, energy) in enumerate(zip(sampled, tangent.energies, strict=True))
    ]
    rows = np.vstack([*phases.samples, np.zeros(len(phases.components))]).tolist()
    return _BODY.substitute(
        {name: statements(nodes, 2) for name, nodes in parts.items()},
        phases=len(phases.energies),
        width=len(phases.components),
        parameters=len(phases.parameters),
        firsts=", ".join(map(str, np.cumsum([0, *map(len, phases.samples)]))),
        samples=", ".join("{" + ", ".join(f"{x:.12g}" for x in row) + "}" for row in rows),
        memories=indented(dict.fromkeys(memories), 1),
        uniform=statements(uniform, 1),
        sampling=indented(sampling, 2),
        mu=names(newton.mu),
        steps=names(newton.steps.flat),
        energies=names(tangent.energies),
        converged=names([tangent.converged]),
        lengths=names(tangent.lengths),
        reach=names([tangent.reach]),
        penalties=names(penalties),
        results=indented(
            map(_result, range(len(results)), outputs, map(tangent.is_convexity, results)), 2
        ),
        patience=PATIENCE,
        most=MOST_ITERATIONS,
        jumps=MOST_JUMPS,
        below=BELOW,
        round=ROUND,
        unstable=names(tangent.unstable),
    )


def _result(place: int, node: Node, always: bool) -> str:
    """A point without an answer gives NaN. Its convexity may still say why."""
    value = names([node])
    value = value if always else f'where(done, {value}, splat(__builtin_nan("")))'
    return f"out[{place}] = {value};"
