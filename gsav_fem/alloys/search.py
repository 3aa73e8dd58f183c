"""The C that finds the compositions of the phases at one point.

Newton's method starts from the last point's answer, since μ is smooth even across an interface.
Each answer is then compared with samples of every phase, as branches.c explains. A phase jumps to a
sample that lies below the tangent, and goes back if that gains nothing.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from string import Template

import numpy as np

from ..flow.calls import PURE, Result
from ..galerkin.potentials.graph import Node, needed_for
from ..galerkin.potentials.writer import Writer, indented, names
from .domain import neighbours
from .phases import Phases
from .tangent import Tangent

# Tuned: the iterations after which a point is looked at, if it is still unsolved. The longest step
# halves with each such round, lest the steps go in a circle.
ROUND = 16
# Tuned: the iteration at which the last point's answer is given up as a start; the last one; and
# the most jumps at one point.
PATIENCE, MOST_ITERATIONS, MOST_JUMPS = 3 * ROUND, 300, 4
BELOW = 1e-10  # derived: a sample is below the tangent if by more than this part of the energies

_BODY = Template("""
    enum { P = $phases, K = $width, PARAMETERS = $parameters, S = $count };
    static const int firsts[] = {$firsts}, pairs[] = {$pairs};
    static const double points[] = {$points};
    const vec *fractions = in + K, *parameters = fractions + P;
    vec *known = memory + 2, *last = known + PARAMETERS, *table = last + P * K, c[P * K];
    const Samples all = {P, K, $links, firsts, pairs, points, table, table + 2 * S, table + S};
    const mask none = (mask)splat(0);
    $memories
    $uniform

    mask fresh = (mask)(memory[0] == 0), changed = fresh;
    UNROLL for (int j = 0; j < PARAMETERS; j++) changed |= (mask)(parameters[j] != known[j]);
    if (any(changed)) {
        for (int j = 0; j < PARAMETERS; j++) known[j] = parameters[j];
        $sampling
        keep_stable_branches(all);
        memory[1] = splat(0);
        for (int s = 0; s < S; s++)
            memory[1] += where((mask)(all.energies[s] == ENDLESS), splat(1), splat(0));
    }
    const int gaps = any((mask)(memory[1] > 0));
    UNROLL for (int j = 0; j < P * K; j++) c[j] = last[j];

    mask cold = none, jumped = none;
    vec downhill[P], kept[P * K] = {0}, before = splat(0);
    for (int n = 0, jumps = 0;; n++) {
        if (any(fresh)) for (int j = 0; j < P * K; j++) {
            const int i = j / K, k = j % K, bounded = firsts[i] < firsts[i + 1];
            c[j] = where(fresh, bounded ? splat(points[firsts[i] * K + k]) : in[k], c[j]);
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
            UNROLL for (int j = 0; j < P * K; j++) c[j] += part * lengths[j / K] * steps[j];
            continue;
        }

        vec density = splat(0), slack = splat(0);
        UNROLL for (int i = 0; i < P; i++) {
            density += fractions[i] * energies[i];
            UNROLL for (int k = 0; k < K; k++) density += fractions[i] * mu[k] * steps[i * K + k];
            slack += $below * vector_abs(energies[i]);
        }
        if (!busy && any(jumped)) {
            const mask worse = jumped & ~(done & (mask)(density <= before + slack));
            for (int j = 0; j < P * K; j++) c[j] = where(worse, kept[j], c[j]);
            jumped = none;
            if (any(worse)) { n = -1; continue; }
        }

        const mask movable = stuck ? ~(done | lost) : done;
        mask strayed = none;
        vec levels[P], below = splat(0);
        UNROLL for (int i = 0; i < P; i++) {
            levels[i] = energies[i] - slack;
            UNROLL for (int k = 0; k < K; k++) levels[i] -= mu[k] * c[i * K + k];
            if (gaps && !jumps && !stuck) {
                const mask alien = has_strayed(all, i, c + i * K) & (mask)(fractions[i] < $pure);
                levels[i] = where(alien, ENDLESS, levels[i]);
                strayed |= alien;
            }
            levels[i] = where(movable, levels[i], -ENDLESS);
            const vec lowest = lowest_level(all, firsts[i], firsts[i + 1], mu);
            below += where((mask)(lowest < levels[i]), splat(1), splat(0));
        }
        if (stuck || (jumps < $jumps && any((mask)(below > 0)))) {
            $costs
            vec penalties[P * K * K] = {$penalties}, unstable[P] = {$unstable};
            /* The others must make up for a jump, unless they jump too. */
            const mask together = stuck || jumps % 2 ? none : (mask)(below > 1);
            for (int j = 0; j < P * K * K; j++)
                penalties[j] = where(together, splat(0), penalties[j]);
            /* A phase that is not convex, but is held by the others, only creeps downhill. */
            if (stuck) for (int i = 0; i < P; i++) downhill[i] = unstable[i];
            else for (int j = 0; j < P * K; j++) kept[j] = c[j];
            mask moved = none;
            for (int i = 0; i < P; i++)
                moved |= jump(all, i, c + i * K, mu, penalties + i * K * K, levels[i]);
            if (stuck) continue;
            if (any(moved)) {
                before = where(strayed, ENDLESS, density), jumped = moved, jumps++, n = -1;
                continue;
            }
        }

        $rest
        $results
        UNROLL for (int j = 0; j < P * K; j++) last[j] = c[j] + steps[j];
        memory[0] = where(done, splat(1), splat(0));
        return;
    }
""")

_SAMPLING = Template("""for (int s = firsts[$phase]; s < firsts[$phase + 1]; s++) {
            for (int k = 0; k < K; k++) c[$phase * K + k] = splat(points[s * K + k]);
            $statements
            const vec found[] = {$names};
            all.energies[s] = found[0], all.convexities[s] = found[1];
            for (int k = 0; k < K; k++) all.slopes[s * K + k] = found[2 + k];
        }""")


def memory(phases: Phases) -> int:
    """Of the last point: if it was solved, its gaps, parameters and answer, and the samples."""
    width = len(phases.components)
    samples = (2 + width) * sum(map(len, phases.samples))
    return 2 + len(phases.parameters) + width * len(phases.energies) + samples


def body(tangent: Tangent, phases: Phases, results: Sequence[Result], writer: Writer) -> str:
    writer.declare("branches", Path(__file__).with_name("branches.c").read_text(encoding="utf-8"))
    newton, outputs = tangent.newton, [tangent.result(result) for result in results]
    penalties = [node for matrix in tangent.penalties for node in matrix.flat]
    step = [*newton.mu, *newton.steps.flat, *tangent.energies, tangent.converged]
    later = {
        "damping": tangent.lengths,
        "reaching": [tangent.reach],
        "costs": [*penalties, *tangent.unstable],
        "rest": outputs,
    }
    shared = set(needed_for(step))
    blocks = {"newton": _varying(step)} | {k: _varying(v, shared) for k, v in later.items()}
    sampled = [
        [f, p, *g] for f, p, g in zip(tangent.energies, tangent.pivots, tangent.slopes, strict=True)
    ]
    every = needed_for(node for nodes in (step, *later.values(), *sampled) for node in nodes)
    uniform = [node for node in every if node.uniform]
    memories = map(writer.memories, [uniform, *blocks.values(), *map(_varying, sampled)])

    def statements(nodes: list[Node], depth: int) -> str:
        return indented(writer.definitions(nodes), depth)

    sampling = [
        _SAMPLING.substitute(phase=i, statements=statements(_varying(own), 3), names=names(own))
        for i, own in enumerate(sampled)
    ]
    lines = map(_result, range(len(results)), outputs, map(tangent.is_convexity, results))
    return _BODY.substitute(
        {name: statements(nodes, 2) for name, nodes in blocks.items()} | _sizes(phases),
        memories=indented(dict.fromkeys(line for some in memories for line in some), 1),
        uniform=statements(uniform, 1),
        sampling=indented(sampling, 2),
        mu=names(newton.mu),
        steps=names(newton.steps.flat),
        energies=names(tangent.energies),
        converged=names([tangent.converged]),
        lengths=names(tangent.lengths),
        reach=names([tangent.reach]),
        penalties=names(penalties),
        unstable=names(tangent.unstable),
        results=indented(lines, 2),
        round=ROUND,
        patience=PATIENCE,
        most=MOST_ITERATIONS,
        jumps=MOST_JUMPS,
        below=BELOW,
        pure=PURE,
    )


def _varying(outputs: Iterable[Node], known: Iterable[Node] = ()) -> list[Node]:
    """What they need of the unknowns, beyond that which is known."""
    known = set(known)
    return [node for node in needed_for(outputs) if not (node.uniform or node in known)]


def _sizes(phases: Phases) -> dict[str, object]:
    """And the samples. An array of C may not be empty, so these end in a spare zero."""
    firsts = np.cumsum([0, *map(len, phases.samples)])
    pairs = np.vstack([a + neighbours(own) for a, own in zip(firsts, phases.samples, strict=False)])
    return {
        "phases": len(phases.energies),
        "width": len(phases.components),
        "parameters": len(phases.parameters),
        "count": firsts[-1],
        "links": len(pairs),
        "firsts": ", ".join(map(str, firsts)),
        "pairs": ", ".join(map(str, [*pairs.flat, 0])),
        "points": ", ".join(f"{x:.12g}" for x in [*np.vstack(phases.samples).flat, 0]),
    }


def _result(place: int, node: Node, always: bool) -> str:
    """A point without an answer gives NaN. Its convexity may still say why."""
    value = names([node])
    value = value if always else f'where(done, {value}, splat(__builtin_nan("")))'
    return f"out[{place}] = {value};"
