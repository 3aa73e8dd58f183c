"""The fixed parts of a kernel's C. A `vec` holds one number for each cell of a batch."""

from string import Template

# cffi reads this too.
INTERFACE = """
typedef struct {
    long count;  /* of cells */
    long direct;  /* so many are numbered 0, 1, 2, ... and left out of `cells` */
    int *cells;  /* the last one is repeated to fill its batch */
    int curved;  /* whether `geometry` has entries for each point */
    double *weights, *geometry, *data, *parameters, *work, *largest;
    int **dofmaps;  /* these four go by field */
    double **tables, **fields, **loads;
} Job;
double energy(const Job *job);
double load(const Job *job);
double curvature(const Job *job);
"""

# No header is included: to read one would take longer than all the rest.
PRELUDE = Template(r"""
#define LANES $lanes
#define POINTS $points
#define EACH(f) ((vec){$each})
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8)));
/* Not long long, on which GCC 12 fails for SSE2. */
typedef int mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 32")
#ifdef __clang__
#define FUSED static
#else
#define FUSED static __attribute__((noinline, optimize("fp-contract=fast", "peel-loops")))
#endif

double jn(int, double), yn(int, double);  /* Clang has no builtins for these */

#define SAME(lane) x
#define OWN(lane) lane
INLINE vec splat(double x) { return EACH(SAME); }
INLINE vec where(mask c, vec x, vec y) { return (vec)((c & (mask)x) | (~c & (mask)y)); }
INLINE vec vector_abs(vec x) { return (vec)((mask)x & ~(mask)splat(-0.0)); }
INLINE vec larger(vec most, vec x) { return where((mask)(x > most) | (mask)(x != x), x, most); }
INLINE int any(mask c) {
    int found = 0;
    UNROLL for (int k = 0; k < 2 * LANES; k += 2) found |= c[k];
    return found != 0;
}
INLINE double total(vec x) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += x[lane];
    return sum;
}

/* points[a][q][b] = sum over i of table[q][i] nodes[a][i][b] */
#define SPREAD(A, Q, N, B, table, nodes, points) \
    for (int a = 0; a < A; a++) for (int b = 0; b < B; b++) { \
        vec x[N]; \
        UNROLL for (int i = 0; i < N; i++) x[i] = (nodes)[(a * N + i) * B + b]; \
        for (int q = 0; q < Q; q++) { \
            vec sum = (table)[q * N] * x[0]; \
            UNROLL for (int i = 1; i < N; i++) sum += (table)[q * N + i] * x[i]; \
            (points)[(a * Q + q) * B + b] = sum; \
        } \
    }

/* Its transpose. `store` is = or +=. */
#define COLLECT(A, Q, N, B, table, nodes, points, store) \
    for (int a = 0; a < A; a++) for (int b = 0; b < B; b++) { \
        vec x[N]; \
        UNROLL for (int i = 0; i < N; i++) x[i] = (table)[i] * (points)[a * Q * B + b]; \
        for (int q = 1; q < Q; q++) { \
            const vec y = (points)[(a * Q + q) * B + b]; \
            UNROLL for (int i = 0; i < N; i++) x[i] += (table)[q * N + i] * y; \
        } \
        UNROLL for (int i = 0; i < N; i++) (nodes)[(a * N + i) * B + b] store x[i]; \
    }
""")

LIBRARY_FUNCTION = Template("""
vec $symbol($parameters);
#define vector_$name $symbol
""")

LANEWISE_FUNCTION = Template("""
#define AT_$name(lane) $function($arguments)
static inline vec vector_$name($parameters) { return EACH(AT_$name); }
""")

ROUTINE = Template("""
static void $name(const vec *restrict in, vec *restrict out, vec *restrict memory) {$body}
""")

# FFCx asks for one result at a time, so all are kept until the arguments change.
ENTRY = Template("""
static double ${name}_at(int place, const double *arguments) {
    static _Thread_local vec in[$arguments], out[$results], memory[$memory];
    static _Thread_local int known;
    if (!known || __builtin_memcmp(in, arguments, sizeof in)) {
        __builtin_memcpy(in, arguments, sizeof in);
        $function(in, out, memory);
        known = 1;
    }
    return out[place][0];
}
#define $name(place, ...) ${name}_at(place, (const double[]){__VA_ARGS__})
""")

# Under a nodal rule, a "cell" is one unknown.
NODAL_TRANSFER = Template("""
#define LISTED(lane) field[job->cells[start - job->direct + lane]]
INLINE void read_$name(const Job *job, int f, long start, vec *points, vec *scratch) {
    const double *field = job->fields[f];
    *points = start < job->direct ? *(const vec *)(field + start) : EACH(LISTED);
}
INLINE void add_$name(const Job *job, int f, long start, int live, vec *points, vec *scratch) {
    double *field = job->loads[f];
    if (start < job->direct) *(vec *)(field + start) += *points;
    else for (int lane = 0; lane < live; lane++) LISTED(lane) += (*points)[lane];
}
""")

CELL_TRANSFER = Template("""
static const int order_$name[] = {$order};
#define NODE_$name(lane) field[dofmap[${size}L * cells[lane] + order_$name[i]]]
FUSED void read_$name(const Job *job, int f, long start, vec *restrict points,
                      vec *restrict scratch) {
    const int *cells = job->cells + start, *dofmap = job->dofmaps[f];
    const double *field = job->fields[f], *restrict tables = job->tables[f];
    vec nodes[$size];
    _Pragma("GCC unroll $unroll") for (int i = 0; i < $size; i++) nodes[i] = EACH(NODE_$name);
    $spread
}
FUSED void add_$name(const Job *job, int f, long start, int live, vec *restrict points,
                     vec *restrict scratch) {
    const int *cells = job->cells + start, *dofmap = job->dofmaps[f];
    const double *restrict tables = job->tables[f];
    double *field = job->loads[f];
    vec nodes[$size];
    $collect
    for (int lane = 0; lane < live; lane++)
        _Pragma("GCC unroll $unroll") for (int i = 0; i < $size; i++)
            NODE_$name(lane) += ((const double *)nodes)[i * LANES + lane];
}
""")

# Short sums are added up in long double, so round-off does not grow with the mesh.
LOOP = Template("""
double $name(const Job *restrict job) {
    const double *parameters = job->parameters, *weights = job->weights;
    const long count = job->count, stride = job->curved ? $entries : 0;
    vec *restrict work = (vec *)job->work, *scratch = work + $channels * POINTS;
    vec largest[$bounds + 1];
    UNROLL for (int k = 0; k < $bounds; k++) largest[k] = splat(-__builtin_inf());
    long double sum = 0;
    $uniform
    for (long start = 0; start < count;) {
        vec some = splat(0);
        for (int k = 0; k < 32 && start < count; k++, start += LANES) {
            const long batch = start / LANES;
            const int live = count - start < LANES ? count - start : LANES;
            const vec *geometry = (const vec *)job->geometry;
            geometry += batch * $entries * (job->curved ? POINTS : 1);
            vec cell = splat(0);
            $read
            for (int q = 0; q < POINTS; q++, geometry += stride) {
                const vec *data = (const vec *)job->data + (batch * POINTS + q) * $data;
                $pointwise
            }
            $add
            some += live == LANES ? cell : where((mask)(EACH(OWN) < splat(live)), cell, splat(0));
        }
        sum += total(some);
    }
    UNROLL for (int k = 0; k < $bounds; k++) ((vec *)job->largest)[k] = largest[k];
    return sum;
}
""")
