"""`python -m torch_siamp` is `siamp`, which is how `torchrun -m torch_siamp` starts it."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
