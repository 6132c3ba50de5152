/* Arithmetic on LANES samples at once. A truth value is 0.0 or 1.0 in each lane. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define LANES 4
typedef double vd __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t vmask __attribute__((vector_size(8 * LANES)));

/* The functions that follow may fuse multiplications with additions, or may not. */
#ifdef __clang__
#define FUSED _Pragma("clang fp contract(fast)")
#define UNFUSED _Pragma("clang fp contract(off)")
#else
#define FUSED _Pragma("GCC optimize(\"fp-contract=fast\")")
#define UNFUSED _Pragma("GCC optimize(\"fp-contract=off\")")
#endif

/* A scalar in every lane, or a vector unchanged. */
#define V(x) (1.0 * (x) - (vd){0})

#define TRUTH(mask) ((vd)((vmask)(mask) & (vmask)V(1.0)))
#define SELECT(truth, a, b)                                                                       \
  ({                                                                                              \
    vmask m_ = (vmask)(V(truth) != V(0.0));                                                       \
    (vd)((m_ & (vmask)V(a)) | (~m_ & (vmask)V(b)));                                               \
  })
#define EACH1(f, a)                                                                               \
  ({                                                                                              \
    vd a_ = V(a);                                                                                 \
    (vd){f(a_[0]), f(a_[1]), f(a_[2]), f(a_[3])};                                                 \
  })
#define EACH2(f, a, b)                                                                            \
  ({                                                                                              \
    vd a_ = V(a), b_ = V(b);                                                                      \
    (vd){f(a_[0], b_[0]), f(a_[1], b_[1]), f(a_[2], b_[2]), f(a_[3], b_[3])};                     \
  })

/* glibc's vector functions treat infinities and NaNs as the scalar ones do. */
#if defined(HAVE_MVEC) && defined(__AVX2__) && defined(__GLIBC__)
__attribute__((const)) vd _ZGVdN4v_exp(vd), _ZGVdN4v_log(vd);
vd _ZGVdN4v_sin(vd), _ZGVdN4v_cos(vd), _ZGVdN4vv_pow(vd, vd);
#define FAST1(f, a) _ZGVdN4v_##f(V(a))
#define FAST2(f, a, b) _ZGVdN4vv_##f(V(a), V(b))
#else
#define FAST1 EACH1
#define FAST2 EACH2
#endif
