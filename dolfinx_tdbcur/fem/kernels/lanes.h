/* Arithmetic on LANES samples at once. A truth value is 0.0 or 1.0 in each lane. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* jit.py defines LANES. */
#if LANES == 8
#define BY_LANE(item) (vd){item(0), item(1), item(2), item(3), item(4), item(5), item(6), item(7)}
#define MVEC(name) _ZGVeN8##name
#else
#define BY_LANE(item) (vd){item(0), item(1), item(2), item(3)}
#define MVEC(name) _ZGVdN4##name
#endif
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
/* A truth that all lanes share is a branch, so that the compiler computes only the side it needs. */
#define SELECT(truth, a, b)                                                                       \
  ({                                                                                              \
    vmask m_ = (vmask)(V(truth) != V(0.0));                                                       \
    vd r_;                                                                                        \
    if (sizeof(truth) == sizeof(vd))                                                              \
      r_ = (vd)((m_ & (vmask)V(a)) | (~m_ & (vmask)V(b)));                                        \
    else if (m_[0])                                                                               \
      r_ = V(a);                                                                                  \
    else                                                                                          \
      r_ = V(b);                                                                                  \
    r_;                                                                                           \
  })
#define EACH1(f, a)                                                                               \
  ({                                                                                              \
    vd a_ = V(a);                                                                                 \
    for (int lane_ = 0; lane_ < LANES; ++lane_) a_[lane_] = f(a_[lane_]);                         \
    a_;                                                                                           \
  })
#define EACH2(f, a, b)                                                                            \
  ({                                                                                              \
    vd a_ = V(a), b_ = V(b);                                                                      \
    for (int lane_ = 0; lane_ < LANES; ++lane_) a_[lane_] = f(a_[lane_], b_[lane_]);              \
    a_;                                                                                           \
  })

/* glibc's vector functions treat infinities and NaNs as the scalar ones do. */
#if defined(HAVE_MVEC) && defined(__GLIBC__) && (LANES == 8 ? __AVX512F__ : __AVX2__)
__attribute__((const)) vd MVEC(v_exp)(vd), MVEC(v_log)(vd);
vd MVEC(v_sin)(vd), MVEC(v_cos)(vd), MVEC(vv_pow)(vd, vd);
#define FAST1(f, a) MVEC(v_##f)(V(a))
#define FAST2(f, a, b) MVEC(vv_##f)(V(a), V(b))
#else
#define FAST1 EACH1
#define FAST2 EACH2
#endif

/* Copies `count` arguments to `notes`, and tells whether any bit was other before. */
static inline bool replaced(vd *notes, const vd *arguments, int count) {
  int64_t any = 0;
  for (int i = 0; i < count; ++i) {
    const vmask bits = (vmask)notes[i] ^ (vmask)arguments[i];
    for (int lane = 0; lane < LANES; ++lane) any |= bits[lane];
  }
  for (int i = 0; any && i < count; ++i) notes[i] = arguments[i];
  return any;
}

/* The value of a call. Its arguments, and then that value, are the next of `notes`. Those start as
   NaN, which is what any function gives for NaN. */
#define NOTED(call, ...)                                                                          \
  ({                                                                                              \
    const vd arguments_[] = {__VA_ARGS__};                                                        \
    const int count_ = sizeof arguments_ / sizeof(vd);                                            \
    if (replaced(notes, arguments_, count_)) notes[count_] = (call);                              \
    notes += count_ + 1;                                                                          \
    notes[-1];                                                                                    \
  })
