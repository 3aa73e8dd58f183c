/* Sums of long vectors in one pass over memory. NumPy would take two or three for each term. */

typedef long long integer;
#define LANES 4
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* No product is fused with its sum, so that unlike processors give the same bits. */
#define COMBINE(type)                                                     \
  {                                                                       \
    type sum = {0}, from = origin ? *(const type *)(origin + i) : sum;    \
    for (integer k = 0; k < count; k++) {                                 \
      type term = weights[k] * (*(const type *)(vectors[k] + i) - from);  \
      sum += term;                                                        \
    }                                                                     \
    *(type *)(out + i) = sum;                                             \
  }

void combine(integer size, integer count, const double *weights, const double *const *vectors,
             const double *origin, double *restrict out) {
  integer i = 0;
  for (; i + LANES <= size; i += LANES) COMBINE(vector)
  for (; i < size; i++) COMBINE(double)
}

/* For each part of each vector: its length, its mean, and its squares about that mean. They are
   summed about its first entry, so that a large mean cancels nothing. */
void moments(integer count, const double *const *vectors, integer parts, const integer *ends,
             double (*out)[3]) {
  for (integer k = 0; k < count; k++)
    for (integer p = 0; p < parts; p++, out++) {
      const double *x = vectors[k] + ends[p];
      const integer size = ends[p + 1] - ends[p];
      if (!size) continue;
      vector sums[2] = {0}, squares[2] = {0};
      double sum = 0, square = 0;
      integer i = 0;
      for (; i + 2 * LANES <= size; i += 2 * LANES) {
        vector a = *(const vector *)(x + i) - *x, b = *(const vector *)(x + i + LANES) - *x;
        sums[0] += a, sums[1] += b, squares[0] += a * a, squares[1] += b * b;
      }
      for (; i < size; i++) sum += x[i] - *x, square += (x[i] - *x) * (x[i] - *x);
      for (int l = 0; l < LANES; l++)
        sum += sums[0][l] + sums[1][l], square += squares[0][l] + squares[1][l];
      (*out)[0] = size, (*out)[1] = *x + sum / size, (*out)[2] = square - sum * (sum / size);
    }
}
