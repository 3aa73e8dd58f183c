
/* An energy with a miscibility gap has several convex branches, and Newton's method finds the
   nearest. Samples of each phase show the others. search.py puts this into its code. */

typedef struct {
    int phases, width, links;
    const int *firsts;  /* each phase's first sample, and the end */
    const int *pairs;  /* samples that are neighbours */
    const double *points;  /* by sample and component */
    vec *energies, *slopes, *convexities;
} Samples;

#define ENDLESS splat(__builtin_inf())

/* The grand potential f - mu c of a sample. */
INLINE vec sample_level(const Samples all, int s, const vec *mu) {
    vec level = all.energies[s];
    UNROLL for (int k = 0; k < all.width; k++) level -= mu[k] * all.points[s * all.width + k];
    return level;
}

INLINE vec lowest_level(const Samples all, int first, int end, const vec *mu) {
    vec lowest = ENDLESS;
    UNROLL for (int s = first; s < end; s++) {
        const vec level = sample_level(all, s, mu);
        lowest = where((mask)(level < lowest), level, lowest);
    }
    return lowest;
}

/* Gives an endless energy to all samples but those on the branches where a phase is stable, or
   comes nearest to that. Any other branch is in truth another phase, and the force would jump at
   each point that turned to it. */
static void keep_stable_branches(const Samples all) {
    const int count = all.firsts[all.phases];
    mask gap = (mask)splat(0), kept[count + 1];
    for (int s = 0; s < count; s++) gap |= (mask)(all.convexities[s] < 0);
    if (!any(gap)) return;
    for (int i = 0; i < all.phases; i++) {
        vec heights[count], least = ENDLESS;  /* of each one's tangent, above the lowest sample */
        for (int s = all.firsts[i]; s < all.firsts[i + 1]; s++) {
            const vec *mu = all.slopes + s * all.width;
            const vec height = sample_level(all, s, mu) - lowest_level(all, 0, count, mu);
            heights[s] = where((mask)(all.convexities[s] > 0), height, ENDLESS);
            least = where((mask)(heights[s] < least), heights[s], least);
        }
        for (int s = all.firsts[i]; s < all.firsts[i + 1]; s++)  /* but for round-off */
            kept[s] = (mask)(heights[s] <= least + 1e-12 * vector_abs(all.energies[s]));
    }
    for (int growing = 1; growing--;) for (int n = 0; n < 2 * all.links; n++) {
        const int s = all.pairs[n], t = all.pairs[n ^ 1];
        const mask more = kept[s] & ~kept[t] & (mask)(all.convexities[t] > 0);
        kept[t] |= more;
        growing |= any(more);
    }
    for (int s = 0; s < count; s++)
        all.energies[s] = where(kept[s] | ~gap, all.energies[s], ENDLESS);
}

/* Whether this composition of phase i is on a branch that was not kept. */
INLINE mask has_strayed(const Samples all, int i, const vec *c) {
    vec least = ENDLESS;
    mask strayed = (mask)splat(0);
    for (int s = all.firsts[i]; s < all.firsts[i + 1]; s++) {
        vec square = splat(0);
        const double *point = all.points + s * all.width;
        UNROLL for (int k = 0; k < all.width; k++) square += (c[k] - point[k]) * (c[k] - point[k]);
        const mask nearer = (mask)(square < least);
        const mask alien = (mask)(all.energies[s] == ENDLESS) & (mask)(all.convexities[s] > 0);
        least = where(nearer, square, least);
        strayed = (nearer & alien) | (~nearer & strayed);
    }
    return strayed;
}

/* Moves phase i to its lowest sample below `level`, and says where it did. `penalty` is the Hessian
   of what the other phases pay for that. */
static mask jump(const Samples all, int i, vec *c, const vec *mu, const vec *penalty, vec level) {
    const int K = all.width;
    vec from[K];
    mask moved = (mask)splat(0);
    for (int k = 0; k < K; k++) from[k] = c[k];
    for (int s = all.firsts[i]; s < all.firsts[i + 1]; s++) {
        const double *to = all.points + s * K;
        vec own = sample_level(all, s, mu);
        for (int k = 0; k < K; k++) for (int l = 0; l < K; l++)
            own += penalty[k * K + l] / 2 * (to[k] - from[k]) * (to[l] - from[l]);
        const mask lower = (mask)(own < level);
        for (int k = 0; k < K; k++) c[k] = where(lower, splat(to[k]), c[k]);
        level = where(lower, own, level);
        moved |= lower;
    }
    return moved;
}
