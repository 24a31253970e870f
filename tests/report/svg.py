"""What a picture shows, read back from its SVG."""

import base64
import io
import re
from xml.etree import ElementTree

import numpy as np
from matplotlib.image import imread


def elements(figure, name):
    return ElementTree.fromstring(figure.svg).findall(f".//{{*}}{name}")


def texts(figure):
    return [text.text for text in elements(figure, "text")]


def markers(figure):
    """Where the picks are marked, with y downward."""
    return np.array([(use.get("x"), use.get("y")) for use in elements(figure, "use") if use.get("class")], float)


def paths(figure):
    return [
        np.array(re.findall(r"-?[\d.]+", path.get("d", "")), float).reshape(-1, 2) for path in elements(figure, "path")
    ]


def images(figure):
    """RGBA, with the bottom row first."""
    addresses = (image.get("{http://www.w3.org/1999/xlink}href") for image in elements(figure, "image"))
    return [imread(io.BytesIO(base64.b64decode(address.partition(",")[2]))) for address in addresses]
