/* Block LDLᵀ of a sparse symmetric matrix, stored as dense panels.

   A panel is k neighbouring columns that share their rows. Its first k rows are its own block,
   which is inverted whole, with pivoting. So a panel [F₁₁; F₂₁] becomes [−F₁₁⁻¹; F₂₁F₁₁⁻¹].
   Rows are stored in tiles of LANES, each tile column by column, so that every pass streams. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#pragma GCC optimize("fp-contract=fast")

/* The same on every processor: unlike nodes of a cluster add up their panels. */
#define LANES 4
/* Tuned: a solve waits for memory unless it asks for the tiles so far ahead. */
#define AHEAD 256
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 4")

typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t integer;

/* Where each panel's columns, rows and values begin. The next panel's are where they end. */
typedef struct { integer column, row, value; } Panel;

integer lanes(void) { return LANES; }

INLINE integer place(integer i, integer j, integer k) {
  return (i / LANES * k + j) * LANES + i % LANES;
}

/* The elimination tree of the first `inner` columns, and their entries below the diagonal. */
void count(integer n, integer inner, const int *indptr, const int *indices, int *parent,
           int *below, int *mark) {
  for (integer i = 0; i < n; i++) {
    parent[i] = n, below[i] = 0, mark[i] = i;
    for (integer e = indptr[i]; e < indptr[i + 1]; e++)
      for (int j = indices[e]; j < i && j < inner && mark[j] != i; j = parent[j]) {
        if (parent[j] == n) parent[j] = i;
        below[j]++, mark[j] = i;
      }
  }
}

/* Join columns into panels while that costs less. A row costs `overhead` entries more. */
integer join(integer inner, const int *parent, const int *below, integer widest, integer overhead,
             int *first) {
  integer panels = 0;
  for (integer j = 0; j < inner; j++) {
    integer start = j;
    while (panels && parent[start - 1] <= j) {
      integer a = start - first[panels - 1], b = j + 1 - start;
      integer apart = (a + overhead) * (a + below[start - 1]) + (b + overhead) * (b + below[j]);
      if (a + b > widest || (a + b + overhead) * (a + b + below[j]) > apart) break;
      start = first[--panels];
    }
    first[panels++] = start;
  }
  return panels;
}

/* Each panel's rows, rising, from next[panel] on. Columns past `inner` are dense. */
void list_rows(integer n, integer inner, const int *indptr, const int *indices, const int *panel,
               const int *parent, integer *next, int *rows, int *mark) {
  for (integer i = 0; i < n; i++) {
    for (int s = i < inner ? panel[i] : panel[inner]; s <= panel[i]; s++)
      rows[next[s]++] = i, mark[s] = i;
    for (integer e = indptr[i]; e < indptr[i + 1]; e++)
      if (indices[e] < i)
        for (int s = panel[indices[e]]; mark[s] != i; s = parent[s])
          rows[next[s]++] = i, mark[s] = i;
  }
}

/* Add a matrix to each block (a, b) of nodes of `block` unknowns, times its weight for that block.
   An entry is a panel, row and column. A row or column that is not `free` gets nothing. */
void add(const Panel *panels, double *values, integer entries, const int (*at)[3],
         const double *matrix, integer block, const double *weights, const double *free,
         const integer *rows, const integer *columns) {
  for (integer e = 0; e < entries; e++) {
    const Panel *p = panels + at[e][0];
    integer k = p[1].column - p->column;
    for (integer a = 0; a < block; a++)
      for (integer b = 0; b < block; b++)
        if (weights[a * block + b] && free[rows[e] * block + a] && free[columns[e] * block + b])
          values[p->value + place(at[e][1] * block + b, at[e][2] * block + a, k)] +=
              weights[a * block + b] * matrix[e];
  }
}

/* Gauss–Jordan elimination in place, with row exchanges. */
static int invert(integer k, double *a, integer *exchanged) {
  for (integer j = 0; j < k; j++) {
    integer best = j;
    for (integer i = j + 1; i < k; i++)
      if (fabs(a[i * k + j]) > fabs(a[best * k + j])) best = i;
    double *row = a + j * k, *other = a + best * k, scale = 1 / other[j];
    if (!isfinite(scale)) return 0;
    other[j] = 1, exchanged[j] = best;
    for (integer l = 0; l < k; l++) {
      double value = other[l];
      other[l] = row[l], row[l] = value * scale;
    }
    for (integer i = 0; i < k; i++)
      if (i != j) {
        double *target = a + i * k, multiple = target[j];
        integer l = 0;
        for (; l + LANES <= k; l += LANES)
          *(vector *)(target + l) -= multiple * *(vector *)(row + l);
        for (; l < k; l++) target[l] -= multiple * row[l];
        target[j] = -multiple * scale;
      }
  }
  for (integer j = k - 1; j >= 0; j--)
    for (integer i = 0; i < k && exchanged[j] != j; i++) {
      double value = a[i * k + j];
      a[i * k + j] = a[i * k + exchanged[j]], a[i * k + exchanged[j]] = value;
    }
  return 1;
}

/* A tile times LANES columns of a matrix whose rows are `stride` apart. */
INLINE void multiply(integer k, const double *tile, const double *b, integer stride, vector *out) {
  vector sums[LANES] = {0};
  for (integer l = 0; l < k; l++)
    UNROLLED for (int c = 0; c < LANES; c++) sums[c] += ((vector *)tile)[l] * b[l * stride + c];
  memcpy(out, sums, sizeof sums);
}

/* Eliminate panels `begin` to `end`. Returns 0 at a singular block. Padding rows are numbered n. */
integer factor(const Panel *panels, const int *all_rows, const int *panel, double *values,
               integer begin, integer end, integer n, double *work, integer *offsets) {
  for (const Panel *p = panels + begin; p < panels + end; p++) {
    integer k = p[1].column - p->column, padded = p[1].row - p->row, m = padded;
    const int *rows = all_rows + p->row;
    double *w = values + p->value, *f = work, *inverse = work + padded * k;
    vector sums[LANES];
    while (rows[m - 1] == n) m--;
    memcpy(f, w, padded * k * sizeof *f);
    for (integer i = 0; i < k; i++)
      for (integer j = 0; j <= i; j++) inverse[i * k + j] = inverse[j * k + i] = f[place(i, j, k)];
    if (!invert(k, inverse, offsets)) return 0;
    for (integer i = k / LANES * LANES; i < m; i += LANES)
      for (integer j = 0; j < k; j += LANES) {
        multiply(k, f + i * k, inverse + j, k, sums);
        for (int c = 0; c < LANES && j + c < k; c++) ((vector *)(w + i * k))[j + c] = sums[c];
      }
    for (integer i = 0; i < k; i++)
      for (integer j = 0; j < k; j++) w[place(i, j, k)] = -inverse[i * k + j];

    /* Subtract F₂₁F₁₁⁻¹F₁₂ from each later panel, whose columns are rows `low` to `high` here. */
    for (integer low = k, high = k; low < m; low = high) {
      const Panel *t = panels + panel[rows[low]];
      while (high < m && rows[high] < t[1].column) high++;
      for (integer i = low, there = rows[low] - t->column; i < m; i++) {
        while (all_rows[t->row + there] != rows[i]) there++;
        offsets[i] = place(there, 0, t[1].column - t->column);
      }
      for (integer i = low / LANES * LANES; i < m; i += LANES)
        for (integer j = low / LANES * LANES; j < high && j <= i; j += LANES) {
          multiply(k, w + i * k, f + j * k, LANES, sums);
          integer from = i < low ? low - i : 0, to = m - i < LANES ? m - i : LANES;
          int whole = to - from == LANES && offsets[i + LANES - 1] - offsets[i] == LANES - 1;
          for (integer c = j < low ? low - j : 0; c < LANES && j + c < high; c++) {
            double *column = values + t->value + (rows[j + c] - t->column) * LANES;
            if (whole) *(vector *)(column + offsets[i]) -= sums[c];
            else for (integer r = from; r < to; r++) column[offsets[i + r]] -= sums[c][r];
          }
        }
    }
  }
  return 1;
}

/* x[places] = load, and its reverse. */
void enter(integer n, const int *places, const double *load, double *x) {
  for (integer i = 0; i < n; i++) x[places[i]] = load[i];
}

void leave(integer n, const int *places, const double *x, double *solution) {
  for (integer i = 0; i < n; i++) solution[i] = x[places[i]];
}

/* x holds `loads` vectors, `stride` apart, each with a last entry for the padding rows. */
INLINE void down(const Panel *p, const int *rows, const vector *tile, double *x, integer stride,
                 const int loads, double *own) {
  integer k = p[1].column - p->column;
  for (integer j = 0; j < k; j++)
    UNROLLED for (int r = 0; r < loads; r++) {
      double *entry = x + r * stride + p->column + j;
      own[j * loads + r] = *entry, *entry = 0;
    }
  for (integer i = p->row; i < p[1].row; i += LANES, tile += k) {
    vector even[4] = {0}, odd[4] = {0};
    integer j = 0;
    for (; j + 1 < k; j += 2) {
      __builtin_prefetch(tile + j + AHEAD);
      UNROLLED for (int r = 0; r < loads; r++) {
        even[r] += tile[j] * own[j * loads + r];
        odd[r] += tile[j + 1] * own[(j + 1) * loads + r];
      }
    }
    UNROLLED for (int r = 0; r < loads; r++) {
      if (j < k) even[r] += tile[j] * own[j * loads + r];
      vector sum = even[r] + odd[r];
      UNROLLED for (int l = 0; l < LANES; l++) x[r * stride + rows[i + l]] -= sum[l];
    }
  }
}

INLINE void up(const Panel *p, const int *rows, const vector *tiles, double *x, integer stride,
               const int loads, vector *sums) {
  integer k = p[1].column - p->column;
  for (integer j = 0; j < k; j++) /* the panel's own rows must count for nothing below */
    UNROLLED for (int r = 0; r < loads; r++) {
      double *entry = x + r * stride + p->column + j;
      sums[j * loads + r] = (vector){*entry}, *entry = 0;
    }
  for (integer i = p[1].row - p->row - LANES; i >= k / LANES * LANES; i -= LANES) {
    const vector *tile = tiles + i / LANES * k;
    vector known[4] = {0};
    UNROLLED for (int r = 0; r < loads; r++)
      UNROLLED for (int l = 0; l < LANES; l++) known[r][l] = x[r * stride + rows[p->row + i + l]];
    for (integer j = k - 1; j >= 0; j--) {
      __builtin_prefetch(tile + j - AHEAD);
      UNROLLED for (int r = 0; r < loads; r++) sums[j * loads + r] -= tile[j] * known[r];
    }
  }
  for (integer j = 0; j < k; j++)
    UNROLLED for (int r = 0; r < loads; r++)
      UNROLLED for (int l = 0; l < LANES; l++)
        x[r * stride + p->column + j] += sums[j * loads + r][l];
}

/* Each panel serves all the loads while it is in the cache, four, two or one at a time. */
#define FOR_ALL_LOADS(pass, work)                                                 \
  for (integer r = 0; r < loads;) {                                               \
    const vector *tiles = (const vector *)(values + p->value);                    \
    double *some = x + r * stride;                                                \
    if (loads - r >= 4) pass(p, rows, tiles, some, stride, 4, work), r += 4;      \
    else if (loads - r >= 2) pass(p, rows, tiles, some, stride, 2, work), r += 2; \
    else pass(p, rows, tiles, some, stride, 1, work), r += 1;                     \
  }

/* x ← D⁻¹L⁻¹x, over panels `begin` to `end`. */
void forward(const Panel *panels, const int *rows, const double *values, integer begin,
             integer end, double *x, integer stride, integer loads, double *work) {
  for (const Panel *p = panels + begin; p < panels + end; p++) FOR_ALL_LOADS(down, work)
}

/* x ← L⁻ᵀx, over the first `end` panels. */
void backward(const Panel *panels, const int *rows, const double *values, integer end, double *x,
              integer stride, integer loads, double *work) {
  for (const Panel *p = panels + end; p-- > panels;) FOR_ALL_LOADS(up, (vector *)work)
}
