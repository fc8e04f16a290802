"""Train a model for each microscope of FMD's mixed test set, without clean data, and score it on another frame."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from skimage import io

import jax_blorc as blorc
from experiments import common

# The set holds four frames of each scene. Frame 2 is not used, since for one scene it is a copy of frame 1.
TRAINING, REPEAT, SCORED = 1, 3, 4


def read_frames(folder: Path, microscope: str, number: int) -> list[np.ndarray]:
    return [io.imread(file) / 255 for file in sorted(folder.glob(f"{microscope}_*_{number}.png"))]


def training_data(folder: Path, microscope: str) -> dict[str, dict[str, Any]]:
    noisy = read_frames(folder, microscope, TRAINING)
    white = float(np.median([blorc.estimate_noise(frame) for frame in noisy]))
    return {
        "noisy alone, as white noise": {"noisy": noisy, "sigma": white},
        "noisy alone": {"noisy": noisy},
        "two recordings": {"noisy": noisy, "repeat": read_frames(folder, microscope, REPEAT)},
    }


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path, help="holds raw and gt")
    arguments = parser.parse_args(argv)
    mesh, steps = common.all_cores(arguments), 2 if arguments.quick else 3000
    raw, averages = arguments.folder / "raw", arguments.folder / "gt"
    scores: dict[str, dict[str, np.ndarray]] = {}
    for microscope in sorted({file.name.split("_")[0] for file in raw.glob("*.png")}):
        models = {name: blorc.pretrained(name) for name in ("photo-convex", "photo")}
        for name, data in training_data(raw, microscope).items():
            models[name] = blorc.fit_model(**data, key=jax.random.key(0), steps=steps, mesh=mesh)
            blorc.save(common.output_path(arguments, f"{microscope}, {name}.npz"), models[name])
        clean, noisy = (read_frames(folder, microscope, SCORED) for folder in (averages, raw))
        results = {name: [blorc.restore(model, frame) for frame in noisy] for name, model in models.items()}
        for name, frames in ({"noisy": noisy} | results).items():
            scores.setdefault(name, {})[microscope] = common.scores(frames, clean)
            print(f"{microscope}, {name}: {scores[name][microscope].mean():.2f} dB", flush=True)
    for row in scores.values():
        row["all"] = np.concatenate(list(row.values()))
    means = {name: {group: round(values.mean(), 2) for group, values in row.items()} for name, row in scores.items()}
    common.report(arguments, "microscopy_training", means)


if __name__ == "__main__":
    main()
