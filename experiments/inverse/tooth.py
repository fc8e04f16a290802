"""A measured sinogram from a quarter of its angles, beside filtered back-projection from those and from all."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import ndimage
from skimage.transform import iradon

import jax_blorc as blorc
from experiments import common, figures

AIR = 30  # Cells at each end of the detector that see no object.


def read_sinogram(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The line integrals (detector, angles) of the first row of a Data Exchange file, and the angles."""
    with h5py.File(path) as file:
        counts, dark, white = (file["exchange"][name][:, 0] for name in ("data", "data_dark", "data_white"))
        theta = file["exchange/theta"][:]
    dark, white = dark.mean(axis=0), white.mean(axis=0)
    integrals = -np.log((counts - dark[None]) / (white - dark)[None]).T
    # The beam drifts after the flat field is taken.
    return integrals - np.vstack([integrals[:AIR], integrals[-AIR:]]).mean(axis=0, keepdims=True), theta


def axis_of(sinogram: np.ndarray, theta: np.ndarray) -> float:
    """Each projection's centre of mass lies on a sinusoid round the axis."""
    centres = np.arange(len(sinogram)) @ sinogram / sinogram.sum(axis=0)
    angles = np.deg2rad(theta)
    return np.linalg.lstsq(np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1), centres)[0][0]


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("data", type=Path, help="a Data Exchange .h5 file of raw counts, such as TomoPy's tooth.h5")
    arguments = parser.parse_args(argv)
    sinogram, theta = read_sinogram(arguments.data)
    side, used = len(sinogram), np.arange(len(theta)) % 4 == 0
    centre = axis_of(sinogram[:, used], theta[used])
    sigma = float(np.std(sinogram[np.r_[:AIR, -AIR:0]][:, used]))
    A, unused = (blorc.Radon(side, theta[angles], centre) for angles in (used, ~used))
    centred = ndimage.shift(sinogram, (side // 2 - centre, 0))  # `iradon` has no setting for the axis.

    methods = {
        "back-projection, all angles": lambda: iradon(centred, theta, filter_name="hann"),
        "back-projection, a quarter": lambda: iradon(centred[:, used], theta[used], filter_name="hann"),
        "photo, a quarter": lambda: blorc.pretrained("photo")(sinogram[:, used].astype(np.float32), sigma, A=A),
    }
    numbers: dict[str, Any] = {"centre": round(centre, 2), "sigma": round(sigma, 4)}
    pictures, middle = {}, (slice(side // 6, -side // 6),) * 2
    for name, method in methods.items():
        x, seconds = common.timed(method)
        pictures[name] = np.asarray(x)[middle]
        reference = pictures["back-projection, all angles"]
        numbers[name] = {
            "rms misfit at the other angles": round(float(np.std(unused.apply(x) - sinogram[:, ~used])), 4),
            "rms difference from the first, over its peak": round(
                float(np.std(pictures[name] - reference) / reference.max()), 4
            ),
            "s": round(seconds, 1),
        }
    figures.row({name: x / reference.max() for name, x in pictures.items()}, common.output_path(arguments, "tooth.jpg"))
    common.report(arguments, "tooth", numbers)


if __name__ == "__main__":
    main()
