"""How time and memory scale: training on 1 and 2 CPU devices, and `restore` up to 24 megapixels."""

import resource
import time
from typing import Any

import jax
import numpy as np
from skimage import data

import jax_blorc as blorc
from experiments import common


def step_times(mesh: Any, quick: bool) -> dict[str, float]:
    """Milliseconds for a training step, without the first epoch, which compiles."""
    key, stamps = jax.random.key(0), {"dense, 100 pairs": [], "filters, 8 crops": []}
    dense, filters = (lambda result, own=own: own.append(time.perf_counter()) for own in stamps.values())
    clean = blorc.signals.piecewise_constant(key, 100 if quick else 10_000)
    noisy = blorc.signals.add_noise(jax.random.key(1), clean, 0.1)
    start, options = 0.1 * blorc.transforms.centering(64), blorc.Options(tol=1e-3, smoothing=0.03)
    blorc.fit(start, clean, noisy, key=key, epochs=8, mesh=mesh, options=options, callback=dense)
    if not quick:
        blorc.fit_model([data.camera()], sigma=25, key=key, steps=400, mesh=mesh, callback=filters)
    return {name: round(10 * np.median(np.diff(own)), 2) for name, own in stamps.items() if own}


def restore_costs(name: str, shapes: list[tuple[int, int]]) -> dict[str, Any]:
    model, random = blorc.pretrained(name), np.random.default_rng(0)
    noisy = np.clip(random.normal(data.camera(), 20), 0, 255).astype(np.uint8)
    blorc.restore(model, noisy)  # Compiles.
    costs = {}
    for height, width in shapes:
        image = np.tile(noisy, (height // 512 + 1, width // 512 + 1))[:height, :width]
        _, seconds = common.timed(lambda image=image: blorc.restore(model, image))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        costs[f"{image.size / 1e6:g} megapixels"] = {
            "s": round(seconds, 1),
            "peak MB of the process": round(peak),
        }
    return costs


def main(argv: list[str] | None = None) -> None:
    arguments = common.parser(__doc__).parse_args(argv)
    mesh = common.all_cores(arguments)
    shapes = [(100, 100)] if arguments.quick else [(1000, 1500), (2000, 3000), (4000, 6000)]
    numbers = {"restore, photo-convex": restore_costs("photo-convex", shapes)}
    for devices in dict.fromkeys((None, mesh)):
        numbers[f"ms per step, {1 if devices is None else devices.size} devices"] = step_times(devices, arguments.quick)
    common.report(arguments, "scaling", numbers)


if __name__ == "__main__":
    main()
