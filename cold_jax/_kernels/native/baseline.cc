// The kernels for any CPU: SSE2 on x86-64, NEON on ARM.
#include "call.h"

namespace cold_jax::baseline {

constexpr int kVectorBytes = 16;
constexpr char kInstructions[] = "128-bit vectors";
#include "kernels.h"

}  // namespace cold_jax::baseline
