"""The ideal frame, whose rods meet in points. Beam models and closed forms describe that."""

import atexit
import functools
import shutil
import tempfile
from pathlib import Path

import lattice_jax as lj

ideal_frame = functools.partial(lj.make_lattice, joints="rigid")
frozen_under = functools.partial(lj.apply_stress, deform=False)


@functools.cache
def ideal_example(name):
    """The path of a copy of an example, with `joints = "rigid"` unless it says otherwise."""
    text = lj.example_path(name).read_text(encoding="utf-8")
    if "young" not in text or "\njoints" in text:
        return lj.example_path(name)
    folder = tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    path = Path(folder) / lj.example_path(name).name
    path.write_text(text.replace("\nbasis", '\njoints = "rigid"\nbasis'), encoding="utf-8")
    return path
