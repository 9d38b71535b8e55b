from pathlib import Path

import pytest
from PIL import Image

import nlcl_jax as nl


@pytest.mark.parametrize(
    ("arguments", "name", "kind"),
    [
        ("result.nc --times 0,0.5", "result.png", "PNG"),
        ("result.nc --kind map", "result-map.png", "PNG"),
        ("result.nc --kind kernel --out eta.jpg", "eta.jpg", "JPEG"),
        ("result.nc --out film.gif", "film.gif", "GIF"),
        ("sweep.nc", "sweep.png", "PNG"),
        ("sweep.nc --variable mass --at t=all --kind map", "sweep-map.png", "PNG"),
    ],
)
def test_pictures(nlcl, arguments, name, kind):
    assert nlcl(f"plot {arguments}").out == f"wrote {name}\n"
    with Image.open(name) as picture:
        assert (picture.format, getattr(picture, "n_frames", 1)) == (kind, 5 if kind == "GIF" else 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("result.nc --kind diagnostic", "Did you mean 'diagnostics'?"),
        ("result.nc --out result.nc", "must end in .png"),
        ("result.nc --out missing/a.gif", "does not exist"),
        ("result.nc --of average", "--averages"),
        ("sweep.nc --of average", "does not apply"),
        ("result.nc --variable mass", "does not apply"),
        ("result.nc --kind map --times 0", "does not apply"),
        ("result.nc --times ''", "empty"),
        ("sweep.nc --at vmx=1", "Did you mean 'vmax'?"),
        ("sweep.nc --at t=7", "outside"),
        ("cut.nc", "truncated"),
        ("scenario.toml", "not a result file"),
        ("bare.nc --kind kernel", "holds no kernel"),
    ],
)
def test_bad_input(nlcl, arguments, message):
    Path("cut.nc").write_bytes(Path("result.nc").read_bytes()[:9000])
    if "bare" in arguments:
        nl.load("result.nc").save("bare.nc")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in nlcl(f"plot {arguments}", 1).err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_flag_that_changes_nothing_is_named(nlcl):
    assert "--no-flow does nothing here" in nlcl("plot result.nc --no-flow --out a.svg").err
