import re

import numpy as np
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_hex

import dgs
from dgs.report.signals import signal_maps
from tests.report.svg import images, texts


def test_signals_share_one_colour_scale():
    xy = np.indices((2, 3)).reshape(2, -1).T
    figure = signal_maps(xy, {"a": [2, 2, 3, 3, 4, 4], "b": [4, 4, 6, 6, np.nan, 2]})
    expected = [to_hex(colormaps["viridis"]((value - 2) / 4)) for value in (2, 2, 3, 3, 4, 4, 4, 4, 6, 6, 2)]
    assert re.findall(r'style="fill: (#\w+)"', figure.svg.partition("<defs>\n<path")[2])[:11] == expected


def test_a_dense_signal_is_drawn_the_right_way_up_and_without_holes():
    x, y = np.indices((150, 100)).reshape(2, -1)
    image = images(signal_maps(np.column_stack([x, y]), {"quadrants": (x > 74) + 2.0 * (y > 49)}))[0]
    height, width = image.shape[:2]
    for value, (up, across) in enumerate([(1, 1), (1, 3), (3, 1), (3, 3)]):
        assert image[up * height // 4, across * width // 4] == pytest.approx(colormaps["viridis"](value / 3), abs=0.01)
    assert (image[height // 8 : -height // 8, width // 8 : -width // 8, 3] == 1).all()


@pytest.mark.filterwarnings("error")
def test_names_stay_text():
    names = [r"$\no{$", "<b>東京 &amp;", "a\x07"]
    figure = signal_maps(np.eye(2), dict.fromkeys(names, [1, 1]), picks=[0], title="<i>")
    assert {*names[:2], r"a\x07", "pick"} <= set(texts(figure))


@pytest.mark.parametrize("signals", [{}, {"short": [1]}, {"gaps": [np.nan, np.nan]}])
def test_signals_that_cannot_be_drawn_are_refused(signals):
    with pytest.raises(dgs.InputError, match="signals"):
        signal_maps(np.eye(2), signals)
