/* Loops over the entities of a patch and over samples. The sample is the contiguous index of
   every array, and `width`, the number of samples, is a multiple of LANES. */

typedef void stock_t(double *, const double *, const double *, const double *, const int *,
                     const uint8_t *, void *);
typedef void prepare_t(double *, const double *, const int *, const uint8_t *);
typedef void vector_t(vd *, vd *, const vd *, const vd *, const double *, const int *,
                      const uint8_t *, const double *, const int32_t *);

typedef void cells_t(vd *, vd *, const vd *, const double *, const vd *, const vd *);

int lanes(void) { return LANES; }

/* Mirrored by _Job in native.py. */
typedef struct {
  stock_t *stock;
  prepare_t *prepare;
  vector_t *vector;
  cells_t *cells;
  int64_t reads_coordinates, entities, n_tape, n_coordinates, n_inputs, n_outputs;
  const double *coordinates;  /* (entities, n_coordinates) */
  const int32_t *facets;      /* (entities, 2) */
  const uint8_t *reflections; /* (entities, 2) */
  const int32_t *source;      /* (n_inputs,): the coefficient of each input */
  const int32_t *gather;      /* (entities, n_inputs): its row there */
  const int32_t *scatter;     /* (entities, n_outputs): the row of `out`, or -1 */
} job_t;

static void call_stock(const job_t *job, int64_t e, vd *A, const vd *w, const vd *c,
                       int64_t n_constants, double *scratch) {
  double *A1 = scratch, *w1 = A1 + job->n_outputs, *c1 = w1 + job->n_inputs;
  for (int lane = 0; lane < LANES; ++lane) {
    memset(A1, 0, job->n_outputs * sizeof(double));
    for (int64_t j = 0; j < job->n_inputs; ++j) w1[j] = w[j][lane];
    for (int64_t j = 0; j < n_constants; ++j) c1[j] = c[j][lane];
    /* The kernels of FFCx 0.9 lack the last argument, and ignore it. */
    job->stock(A1, w1, c1, job->coordinates + e * job->n_coordinates, job->facets + 2 * e,
               job->reflections + 2 * e, NULL);
    for (int64_t i = 0; i < job->n_outputs; ++i) A[i][lane] = A1[i];
  }
}

/* Adds one integral to `out`. values[k] is (rows, width) if varies[k], else (rows,).
   `constants` is (width / LANES, n_constants, LANES). `tapes` is from `record`, or NULL.
   Each call of the kernel finds its notes `stride` vectors after the last one's.
   Returns 1 if memory ran out. */
int assemble(const job_t *job, const vd *tapes, vd *notes, int64_t stride, int64_t width,
             const double *const *values, const int64_t *varies, const vd *constants,
             int64_t n_constants, double *out) {
  const int64_t n_in = job->n_inputs, n_out = job->n_outputs, groups = width / LANES;
  const size_t bytes = (n_in + n_out) * (sizeof(vd) + 3 * sizeof(double))
                       + (job->n_tape + n_constants) * sizeof(double);
  vd *A = aligned_alloc(64, bytes / 64 * 64 + 64);
  if (!A) return 1;
  vd *w = A + n_out;
  double *tape = (double *)(w + n_in), *scratch = tape + job->n_tape;
  const vd **from = (const vd **)(scratch + n_in + n_out + n_constants);
  vd **to = (vd **)(from + n_in);
  int32_t *slot_in = (int32_t *)(to + n_out), *slot_out = slot_in + n_in;

  for (int64_t e = 0; e < job->entities; ++e) {
    const double *x = job->coordinates + e * job->n_coordinates;
    const int32_t *facets = job->facets + 2 * e;
    const uint8_t *reflections = job->reflections + 2 * e;
    int64_t reads = 0, writes = 0;
    for (int64_t j = 0; j < n_in; ++j) {
      const int64_t k = job->source[j], row = job->gather[e * n_in + j];
      if (varies[k]) {
        from[reads] = (const vd *)(values[k] + row * width);
        slot_in[reads++] = j;
      } else
        w[j] = V(values[k][row]);
    }
    for (int64_t i = 0; i < n_out; ++i) {
      const int64_t row = job->scatter[e * n_out + i];
      A[i] = V(0.0);
      if (row >= 0) {
        to[writes] = (vd *)(out + row * width);
        slot_out[writes++] = i;
      }
    }
    if (tapes)
      for (int64_t j = 0; j < job->n_tape; ++j) tape[j] = tapes[e / LANES * job->n_tape + j][e % LANES];
    else if (job->vector)
      job->prepare(tape, x, facets, reflections);
    for (int64_t g = 0; g < groups; ++g, notes += stride) {
      const vd *c = constants + g * n_constants;
      for (int64_t j = 0; j < reads; ++j) w[slot_in[j]] = from[j][g];
      if (job->vector)
        job->vector(A, notes, w, c, x, facets, reflections, tape, job->scatter + e * n_out);
      else
        call_stock(job, e, A, w, c, n_constants, scratch);
      /* Entries that nobody reads are skipped, or left to pile up. */
      for (int64_t i = 0; i < writes; ++i) {
        to[i][g] += A[slot_out[i]];
        A[slot_out[i]] = V(0.0);
      }
    }
  }
  free(A);
  return 0;
}

/* Fills `tapes`, (groups of LANES entities, n_tape, LANES). `tape` holds n_tape numbers. */
void record(const job_t *job, double *tape, vd *tapes) {
  for (int64_t e = 0; e < job->entities; ++e) {
    job->prepare(tape, job->coordinates + e * job->n_coordinates, job->facets + 2 * e,
                 job->reflections + 2 * e);
    for (int64_t j = 0; j < job->n_tape; ++j) tapes[e / LANES * job->n_tape + j][e % LANES] = tape[j];
  }
}

/* Adds one integral of one sample to `out`: LANES entities at a time where that is possible, and
   the rest by the stock kernel. `scratch` holds n_outputs + n_inputs + n_coordinates vectors. */
void assemble_one(const job_t *job, const vd *tapes, vd *notes, int64_t stride,
                  const double *const *values, const double *c, vd *scratch, double *out) {
  const int64_t n_in = job->n_inputs, n_out = job->n_outputs, n_x = job->n_coordinates;
  int64_t e = 0;
  for (; tapes && job->cells && e + LANES <= job->entities; e += LANES, tapes += job->n_tape) {
    vd *A = scratch, *w = A + n_out, *x = w + n_in;
    const int32_t *row = job->gather + e * n_in, *to = job->scatter + e * n_out;
    for (int64_t j = 0; j < n_in; ++j) {
      const double *v = values[job->source[j]];
#define INPUT(lane) v[row[lane * n_in + j]]
      w[j] = BY_LANE(INPUT);
    }
    for (int64_t j = 0; job->reads_coordinates && j < n_x; ++j) {
      const double *v = job->coordinates + e * n_x + j;
#define COORDINATE(lane) v[lane * n_x]
      x[j] = BY_LANE(COORDINATE);
    }
    for (int64_t i = 0; i < n_out; ++i) A[i] = V(0.0);
    job->cells(A, notes, w, c, x, tapes);
    notes += stride;
    for (int lane = 0; lane < LANES; ++lane)
      for (int64_t i = 0; i < n_out; ++i)
        if (to[lane * n_out + i] >= 0) out[to[lane * n_out + i]] += A[i][lane];
  }
  for (; e < job->entities; ++e) {
    double *A = (double *)scratch, *w = A + n_out;
    const int32_t *row = job->gather + e * n_in, *to = job->scatter + e * n_out;
    for (int64_t j = 0; j < n_in; ++j) w[j] = values[job->source[j]][row[j]];
    memset(A, 0, n_out * sizeof(double));
    job->stock(A, w, c, job->coordinates + e * n_x, job->facets + 2 * e, job->reflections + 2 * e,
               NULL);
    for (int64_t i = 0; i < n_out; ++i)
      if (to[i] >= 0) out[to[i]] += A[i];
  }
}

FUSED

/* N = G^T G, lower triangle, for G (m, p) with m even. */
static void gram(int64_t p, int64_t m, const vd *restrict G, vd *restrict N) {
  for (int64_t i = 0; i < m; i += 2) {
    const vd *a = G + i * p;
    int64_t j = 0;
    for (; j + 2 <= i; j += 4) {
      const vd *b = G + j * p;
      vd s[2][4] = {0};
      for (int64_t k = 0; k < p; ++k)
        for (int u = 0; u < 2; ++u)
          for (int v = 0; v < 4; ++v) s[u][v] += a[u * p + k] * b[v * p + k];
      for (int u = 0; u < 2; ++u)
        for (int v = 0; v < 4; ++v) N[(i + u) * m + j + v] = s[u][v];
    }
    if (j == i) {
      vd s00 = V(0.0), s10 = s00, s11 = s00;
      for (int64_t k = 0; k < p; ++k) {
        s00 += a[k] * a[k];
        s10 += a[p + k] * a[k];
        s11 += a[p + k] * a[p + k];
      }
      N[i * m + i] = s00, N[(i + 1) * m + i] = s10, N[(i + 1) * m + i + 1] = s11;
    }
  }
}

static inline vd dot(int64_t n, const vd *a, const vd *b) {
  vd s[4] = {0};
  int64_t k = 0;
  for (; k + 4 <= n; k += 4)
    for (int u = 0; u < 4; ++u) s[u] += a[k + u] * b[k + u];
  for (; k < n; ++k) s[0] += a[k] * b[k];
  return (s[0] + s[1]) + (s[2] + s[3]);
}

/* Forms the reduced Jacobians G = (J basis + common)^T, (m, p), of a group of samples. Row i of J
   has the terms start[i] to start[i + 1], each weight * entries[entry] in a column. */
static void reduce(int64_t width, int64_t p, int64_t m, const int32_t *start, const int32_t *entry,
                   const int32_t *column, const double *weight, const double *entries,
                   const double *basis, const double *common, vd *terms, vd *G) {
  for (int64_t t = 0; t < start[p]; ++t)
    terms[t] = weight[t] * *(const vd *)(entries + entry[t] * width);
  for (int64_t i = 0; i < p; ++i)
    for (int64_t j = 0; j < m; j += 4) {
      vd s[4];
      for (int u = 0; u < 4; ++u) s[u] = V(common[i * m + j + u]);
      for (int64_t t = start[i]; t < start[i + 1]; ++t) {
        const double *row = basis + column[t] * m + j;
        __builtin_prefetch(row + 16); /* The CPU itself follows only a few rows at once. */
        for (int u = 0; u < 4; ++u) s[u] += terms[t] * row[u];
      }
      for (int u = 0; u < 4; ++u) G[(j + u) * p + i] = s[u];
    }
}

/* Forms each sample's G, and the Cholesky factor of G G^T, with its diagonal inverted. The last
   `m - used` of the m (a multiple of 4) columns are padding. A sample that is singular, or nearly
   so, turns into NaN, in its own lane alone. */
void factorise(int64_t width, int64_t p, int64_t m, int64_t used, const int32_t *start,
               const int32_t *entry, const int32_t *column, const double *weight,
               const double *entries, const double *basis, const double *common, vd *terms,
               vd *jacobians, vd *factors) {
  for (int64_t g = 0; g < width / LANES; ++g) {
    vd *G = jacobians + g * p * m, *N = factors + g * m * m;
    reduce(width, p, m, start, entry, column, weight, entries + g * LANES, basis, common, terms, G);
    gram(p, m, G, N);
    for (int64_t j = 0; j < used; ++j) {
      vd *row = N + j * m;
      const vd pivot = row[j] - dot(j, row, row);
      const vd inverse = 1.0 / EACH1(sqrt, SELECT(TRUTH(pivot > 1e-13 * row[j]), pivot, NAN));
      row[j] = inverse;
      for (int64_t i = j + 1; i < used; ++i)
        N[i * m + j] = (N[i * m + j] - dot(j, N + i * m, row)) * inverse;
    }
  }
}

/* Solves each sample's least-squares problem: residual (p, width) to steps (used, width).
   `scratch` holds p + m vectors. */
void solve(int64_t width, int64_t p, int64_t m, int64_t used, const vd *jacobians,
           const vd *factors, const double *residual, vd *scratch, double *steps) {
  vd *r = scratch, *x = scratch + p;
  for (int64_t g = 0; g < width / LANES; ++g) {
    const vd *G = jacobians + g * p * m, *N = factors + g * m * m;
    for (int64_t k = 0; k < p; ++k) r[k] = ((const vd *)(residual + k * width))[g];
    for (int64_t j = 0; j < used; ++j)
      x[j] = (dot(p, G + j * p, r) - dot(j, N + j * m, x)) * N[j * m + j];
    for (int64_t j = used - 1; j >= 0; --j) {
      const vd value = x[j] * N[j * m + j];
      ((vd *)(steps + j * width))[g] = value;
      for (int64_t k = 0; k < j; ++k) x[k] -= N[j * m + k] * value;
    }
  }
}

/* A pivot stays on the diagonal if it is this share of the largest below: lanes swap one by one. */
#define GOOD_PIVOT 0.1
/* A pivot that is this share of its column's largest entry is round-off. */
#define LOST_PIVOT 1e-13

static inline vd magnitude(vd a) { return (vd)((vmask)a & INT64_MAX); }
static inline vd larger(vd a, vd b) { return SELECT(TRUTH(a > b), a, b); }

/* Overwrites M (n, n) with its LU factors, the diagonal inverted. order (n, LANES) gets the row
   that each came from. `x` holds n vectors. */
static void lu(int64_t n, vd *M, int32_t *order, vd *x) {
  for (int64_t i = 0; i < n * LANES; ++i) order[i] = i / LANES;
  for (int64_t j = 0; j < n; ++j) {
    vd size = V(0.0), top = size;
    for (int64_t i = 0; i < n; ++i) {
      size = larger(size, magnitude(M[i * n + j]));
      M[i * n + j] = x[i] = M[i * n + j] - dot(i < j ? i : j, M + i * n, x);
      if (i >= j) top = larger(top, magnitude(x[i]));
    }
    for (int lane = 0; lane < LANES; ++lane) {
      if (!(fabs(x[j][lane]) < GOOD_PIVOT * top[lane])) continue;
      int64_t best = j;
      while (fabs(x[best][lane]) < top[lane]) ++best;
      for (int64_t k = 0; k < n; ++k) {
        const double kept = M[j * n + k][lane];
        M[j * n + k][lane] = M[best * n + k][lane], M[best * n + k][lane] = kept;
      }
      const int32_t row = order[j * LANES + lane];
      order[j * LANES + lane] = order[best * LANES + lane], order[best * LANES + lane] = row;
    }
    const vd inverse = 1.0 / SELECT(TRUTH(top > LOST_PIVOT * size), M[j * n + j], NAN);
    M[j * n + j] = inverse;
    for (int64_t i = j + 1; i < n; ++i) M[i * n + j] *= inverse;
  }
}

/* Columns of a product that are summed at once: with four rows, they fill half the registers. */
#define TILE (LANES / 2)

/* As `factorise`, but keeps only the LU factors of T G^T. `tests` holds T as (m / 4, p, 4). */
void factorise_square(int64_t width, int64_t p, int64_t m, int64_t used, const int32_t *start,
                      const int32_t *entry, const int32_t *column, const double *weight,
                      const double *entries, const double *basis, const double *common,
                      const double *tests, vd *terms, vd *G, vd *factors, int32_t *orders) {
  for (int64_t g = 0; g < width / LANES; ++g) {
    vd *M = factors + g * used * used;
    reduce(width, p, m, start, entry, column, weight, entries + g * LANES, basis, common, terms, G);
    for (int64_t j = 0; j < used; j += TILE)
      for (int64_t i = 0; i < used; i += 4) {
        vd s[4][TILE] = {0};
        for (int64_t k = 0; k < p; ++k)
          for (int u = 0; u < 4; ++u)
            for (int v = 0; v < TILE; ++v) s[u][v] += tests[i * p + 4 * k + u] * G[(j + v) * p + k];
        for (int u = 0; u < 4; ++u)
          for (int v = 0; v < TILE; ++v)
            if (i + u < used && j + v < used) M[(i + u) * used + j + v] = s[u][v];
      }
    lu(used, M, orders + g * used * LANES, terms);
  }
}

/* Solves each sample's square system: right (n, width) to steps (n, width). `x` holds n vectors. */
void solve_square(int64_t width, int64_t n, const vd *factors, const int32_t *orders,
                  const double *right, vd *x, double *steps) {
  for (int64_t g = 0; g < width / LANES; ++g) {
    const vd *M = factors + g * n * n;
    const int32_t *order = orders + g * n * LANES;
    for (int64_t i = 0; i < n * LANES; ++i)
      ((double *)x)[i] = right[order[i] * width + g * LANES + i % LANES];
    for (int64_t i = 0; i < n; ++i) x[i] -= dot(i, M + i * n, x);
    for (int64_t i = n - 1; i >= 0; --i) {
      x[i] = (x[i] - dot(n - i - 1, M + i * n + i + 1, x + i + 1)) * M[i * n + i];
      ((vd *)(steps + i * width))[g] = x[i];
    }
  }
}
