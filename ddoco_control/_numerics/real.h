/* The type of a number, and its tolerances. Define SINGLE_PRECISION first to compute in floats. */

#include <math.h>

#if defined(__GNUC__) || defined(_MSC_VER) /* C++ lacks the keyword, as does MSVC by default */
#define RESTRICT __restrict
#else
#define RESTRICT
#endif

#ifdef SINGLE_PRECISION
typedef float real;
#define RUNAWAY 1e18f /* no signal is this large, and its square is still a number */
#define ROUNDING 1.2e-7f
#define TOLERANCE 2e-6f /* a smaller violation of a bound is none */
#define ACCEPTED 2e-4f  /* the largest that is put down to rounding, beside the answer's size */
#define LAST_RESORT 1e-2f /* the same, where the other choice is no answer */
#define LARGEST 100     /* but the size counts up to this only */
#define SUSPECT 1e-2f   /* a pivot this small may be rounding error */
#define DEPENDENT 5e-7f /* and is, below this share of its row's mix, squared */
#define RETURN_SLACK 1e-4f
#if defined(__GNUC__) && defined(__arm__) && (__ARM_FP & 4) /* the library's brings errno, and 1 kB of RAM */
static inline real root(real x) {
  __asm__("vsqrt.f32 %0, %1" : "=t"(x) : "t"(fabsf(x)));
  return x;
}
#else
#define root(x) sqrtf(fabsf(x))
#endif
#define magnitude fabsf
#else
typedef double real;
#define RUNAWAY 1e100
#define ROUNDING 2.3e-16
#define TOLERANCE 1e-10
#define ACCEPTED 1e-7
#define LAST_RESORT 1e-7
#define LARGEST 1e4
#define SUSPECT 1e-4
#define DEPENDENT 1e-14
#define RETURN_SLACK 1e-7
#define root(x) sqrt(fabs(x))
#define magnitude fabs
#endif

#ifndef STAGE
#define STAGE static /* a function that is compiled with all it calls, but for other stages */
#endif

/* A matrix without its zeros: blocks of (row, column, rows, columns, first value). */
typedef struct {
  int count;
  const int *blocks;
  const real *values;
} Sparse;
