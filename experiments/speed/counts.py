"""`deconvolve` against the general solver, and the time and memory of the command on a large stack."""

import functools
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from skimage import data

import jax_blorc as blorc
from experiments import common
from experiments.inverse.counts import BACKGROUND, exposed, gaussian, nuclei


def against_solve(side: int) -> dict[str, dict[str, float]]:
    """The general solver, with isotropic total variation, the true background and a loose tolerance."""
    psf, peak = gaussian((2, 2)), 100
    counts, truth = exposed(data.shepp_logan_phantom()[:224:2, :224:2][-side:, -side:], psf, peak)
    terms = {"datafit": blorc.datafits.Poisson(BACKGROUND * peak), "bounds": (0, None)}
    A, options, reach = blorc.Blur(psf / psf.sum(), "valid"), blorc.Options(tol=1e-3, warn=False), len(psf) // 2

    def solved(weight: float) -> np.ndarray:
        W = blorc.transforms.total_variation(2, weight, isotropic=True)
        x = blorc.reconstruct(W, np.float32(counts), A, options=options, **terms)
        return np.asarray(x)[reach:-reach, reach:-reach] + BACKGROUND * peak

    methods = {f"solve at {weight}": functools.partial(solved, weight) for weight in (0.003, 0.01, 0.03)}
    numbers = {}
    for name, method in ({"deconvolve": lambda: blorc.deconvolve(counts, psf).x} | methods).items():
        method()  # It compiles.
        x, seconds = common.timed(method)
        numbers[name] = {"dB": common.scores([x / truth.max()], [truth / truth.max()])[0], "seconds": seconds}
    return numbers


def of_the_command(shape: tuple[int, ...]) -> dict[str, float]:
    """On nuclei at 100 photons, in a 16-bit ImageJ file."""
    scene, psf = nuclei()
    means = exposed(scene, psf, 1e6)[0].astype(np.float32) / 1e4
    means = np.pad(means, [(0, size) for size in shape], "symmetric")[tuple(map(slice, shape))]
    counts = np.random.default_rng(0).poisson(means).astype(np.uint16)
    with tempfile.TemporaryDirectory() as folder:
        stack, kernel, result = (Path(folder, f"{name}.tif") for name in ("stack", "psf", "result"))
        for path, values in ((stack, counts), (kernel, psf.astype(np.float32))):
            tifffile.imwrite(path, values, imagej=True, metadata={"axes": "ZYX"})
        command = [sys.executable, "-m", "jax_blorc", "denoise", str(stack), "-o", str(result), "--psf", str(kernel)]
        seconds = common.timed(lambda: subprocess.run(command, check=True).returncode)[1]
        flux = tifffile.imread(result).sum(dtype=float) / counts.sum(dtype=float)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**10
    return {"seconds": seconds, "peak MB": peak, "flux over that of the data": float(flux)}


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    side, shape = (36, (8, 24, 24)) if arguments.quick else (112, (64, 1024, 1024))
    common.report(arguments, "counts_speed", against_solve(side) | {"the command": of_the_command(shape)})


if __name__ == "__main__":
    main()
