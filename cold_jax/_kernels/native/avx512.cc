// The same kernels with AVX-512. Shared headers come first, so that none of their code needs it.
#include "call.h"

#ifdef __x86_64__
#include <immintrin.h>

#define HAS_MASKS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512vl,avx512bw,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx512f,avx512vl,avx512bw,avx512dq,fma")
#endif

namespace cold_jax::avx512 {

constexpr int kVectorBytes = 64;
constexpr char kInstructions[] = "AVX-512";
#include "kernels.h"

}  // namespace cold_jax::avx512

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
