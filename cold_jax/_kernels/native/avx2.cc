// The same kernels with AVX2 and FMA. Shared headers come first, so that none of their code needs those.
#include "call.h"

#ifdef __x86_64__
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC push_options
#pragma GCC target("avx2,fma")
#endif

namespace cold_jax::avx2 {

constexpr int kVectorBytes = 32;
constexpr char kInstructions[] = "AVX2";
#include "kernels.h"

}  // namespace cold_jax::avx2

#ifdef __clang__
#pragma clang attribute pop
#else
#pragma GCC pop_options
#endif
#endif
