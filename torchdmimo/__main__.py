"""``python -m torchdmimo``, which is also how ``torchrun -m torchdmimo`` starts it."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
