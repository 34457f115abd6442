"""`python -m cold_jax` is the `cold-jax` command."""

from cold_jax._cli.main import main

if __name__ == "__main__":
    raise SystemExit(main())
