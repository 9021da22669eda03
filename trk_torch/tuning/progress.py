"""The progress bar."""

import sys

from tqdm import tqdm


def progress_bar(total: int | None, description: str, progress: bool | None) -> tqdm:
    """A bar on standard error. With ``progress=None`` it appears only if someone is watching a
    terminal or a notebook, and the work outlasts two seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        desc=description,
        unit="fit",
        leave=False,
        miniters=0,
        delay=0 if progress else 2,
        disable=not (watched if progress is None else progress),
    )
