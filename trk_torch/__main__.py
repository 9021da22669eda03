"""``python -m trk_torch`` is the ``trk`` command."""

from trk_torch.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
