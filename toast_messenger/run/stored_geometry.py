"""`auto_bounds` takes the pixels of the templates or the checkpoint that a job starts from."""

import glob

from .. import ranks
from ..files.checkpoints import checkpoint_geometry
from ..files.templates import describe_templates
from .settings import JobSettings


def note_stored_geometry(settings: JobSettings, comm: ranks.Comm) -> None:
    """Collective. It also finds a bad template file before any work is spent."""
    found = [about["geometry"] for about in describe_templates(settings.template_files, comm)]
    if settings.read is None:
        return
    if settings.solving.checkpoint_interval and not found:
        found = ranks.everyone(comm, _of_checkpoints(settings) if ranks.rank(comm) == 0 else [])[0]
    settings.read.pointing.stored_geometry = found[0] if found else None


def _of_checkpoints(settings: JobSettings) -> list[str]:
    paths = []
    for selection in settings.splits.named():
        name = settings.map_name(selection.label, "")
        if settings.splits.focalplane_key is None:
            paths.append(settings.output.path(name, "checkpoint.h5"))
        else:  # whose values are not known yet
            pattern = settings.output.path(f"{glob.escape(name)}_*", "checkpoint.h5")
            paths += sorted(pattern.parent.glob(pattern.name))
    return list(filter(None, map(checkpoint_geometry, paths)))
