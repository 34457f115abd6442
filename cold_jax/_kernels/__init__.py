"""Native code for CPUs. Each kernel has a reference in pure JAX, which runs wherever the kernel does not."""
